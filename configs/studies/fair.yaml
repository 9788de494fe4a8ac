# Does a codec beat plain BPE when each arm has its own best learning rate and all have the same compute?
# On your own text: fz compare --config fair --sources my.jsonl --run_dir runs/mine
base: starter  # the modern recipe; all arms get its kind of embedding, so no codec is credited with that gain
sources: [python-stdlib]
codecs: [baseline, paper, phrases, dense]
comparisons:
  - {arm: dense, control: phrases}  # what the operators add to phrases
seeds: [1, 2, 3]
budget:
  flops: 1.0e+13
tune:
  model.learning_rate: [0.001, 0.002, 0.004]
settings:
  data.validation_fraction: 0.1  # the interval narrows with the number of documents
  trainer.val_check_interval: 125
  evaluation.prompts: 64
  evaluation.heal: true
  evaluation.max_new_chars: 100
  evaluation.max_new_tokens: 128
