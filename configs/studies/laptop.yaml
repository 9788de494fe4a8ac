# Does a codec beat plain BPE when both read the same amount of text? Small enough for a CPU.
# On your own text: fz compare --config laptop --sources my.jsonl --run_dir runs/mine
base: quickstart
sources: [python-stdlib]
codecs: [baseline, paper, compact, hybrid]
seeds: [1, 2, 3]
budget:
  chars: 3_000_000
settings:
  model.num_layers: 3
  model.width: 128
  model.num_heads: 2
  model.dropout: 0.0  # no text is seen twice
  model.learning_rate: 0.003
  data.global_batch_size: 8
  trainer.val_check_interval: 250
  checkpoint.every_steps: 250
  evaluation.prompts: 128
