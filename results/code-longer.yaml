# `fair` on code with the arm that beat plain BPE, and again with four times the compute.
base: starter
sources: [python-stdlib]
codecs: [baseline, dense]
seeds: [1, 2, 3]
scales:
  - {name: 1x, budget: {flops: 1.0e+13}, tune: {model.learning_rate: [0.001, 0.002, 0.004]}}
  - {name: 4x, budget: {flops: 4.0e+13}, tune: {model.learning_rate: [0.001, 0.002]}}  # each arm goes on from its better end
settings:
  data.validation_fraction: 0.1
  trainer.val_check_interval: 125
  evaluation.prompts: 64
  evaluation.heal: true
  evaluation.max_new_chars: 100
  evaluation.max_new_tokens: 128
