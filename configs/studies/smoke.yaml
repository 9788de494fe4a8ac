# Checks that a study works from end to end. Its models are too small for the verdict to mean anything.
base: quickstart
sources: [python-stdlib]
codecs: [baseline, paper]
seeds: [1, 2]
budget:
  chars: 100_000
settings:
  data:
    max_chars: 1_000_000
    max_validation_chars: 20_000
    vocab_size: 2000
    context_length: 64
    global_batch_size: 8
    micro_batch_size: 8
    num_workers: 0
  model:
    num_layers: 2
    width: 64
    num_heads: 2
    warmup_steps: 5
  trainer:
    val_check_interval: 15
    log_every_n_steps: 5
  evaluation:
    prompts: 8
    max_new_tokens: 24
