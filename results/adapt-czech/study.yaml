format_version: 1
name: adapt
control: own
margin_pct: 0.5
primary: bits_per_byte
sources:
- source: czech.jsonl.gz
  base:
    checkpoint:
      every_steps: 1000
      keep: null
    data:
      cache_dir: null
      column: null
      context_length: 256
      encoding: null
      file_seed: null
      global_batch_size: 2
      group: null
      max_chars: null
      max_documents: null
      max_tokenizer_chars: 200000000
      max_validation_chars: 24000
      micro_batch_size: null
      normalize: true
      num_workers: 0
      separator: null
      skip_broken: false
      subset: null
      tuning: false
      validation_fraction: 0.05
      vocab_size: 16000
    evaluation:
      batch_size: 64
      both_constraints: true
      constraint: grammar
      context_length: 256
      heal: null
      limit: null
      mask_operators: null
      max_new_chars: null
      max_new_tokens: 48
      num_fewshot: null
      prompts: 8
      python: null
      retention: python-stdlib
      robustness: true
      seed: 1
      stride: null
      tasks: null
      temperature: 1.0
      top_k: null
      top_p: 1.0
    format_version: 3
    init_from: null
    model:
      architecture: gpt2
      compile: false
      decay_share: 1.0
      dropout: null
      embedding: plain
      gradient_checkpointing: false
      gradient_clip: 1.0
      learning_rate: 0.0002
      num_heads: null
      num_layers: null
      optimizer: adamw
      size: small
      warmup_steps: 100
      weight_decay: 0.0
      width: null
    trainer:
      accelerator: auto
      callbacks: null
      devices: auto
      enable_progress_bar: null
      limit_val_batches: null
      log_every_n_steps: 10
      logger: null
      max_time: null
      num_nodes: 1
      precision: null
      strategy: auto
      val_check_interval: 1000
  settings:
    evaluation.both_constraints: false
    evaluation.robustness: false
    trainer.precision: bf16-mixed
    trainer.limit_val_batches: 0
    init_from: HuggingFaceTB/SmolLM2-135M
codecs:
- name: own
  extend: 0
- name: more
  extend: 1000
- name: most
  extend: 4000
seeds:
- 1
- 2
- 3
budget:
  flops: 20000000000000.0
tune:
  model.learning_rate:
  - 0.0001
  - 0.0002
  - 0.0004
