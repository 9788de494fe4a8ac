# `fair` with plain BPE on both sides and other seeds, so any difference that it finds is chance.
base: starter
sources: [english.jsonl.gz]
codecs: [baseline, {name: again, codec: baseline, seed_offset: 100}]
seeds: [1, 2, 3]
budget:
  flops: 1.0e+13
tune:
  model.learning_rate: [0.001, 0.002, 0.004]
settings:
  data.validation_fraction: 0.1
  trainer.val_check_interval: 125
  evaluation.prompts: 64
  evaluation.heal: true
  evaluation.max_new_chars: 100
  evaluation.max_new_tokens: 128
