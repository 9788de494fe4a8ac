# Which family of operators does the work? Each alone, beside none (baseline) and all three (paper).
# Python's library has almost no diacritics: to test those, give --sources a text that has them.
base: quickstart
sources: [python-stdlib]
codecs:
  - baseline
  - {name: capitalize-only, capitalize: true, serialize: false, repeat: false}
  - {name: serialize-only, capitalize: false, serialize: true, repeat: false}
  - {name: repeat-only, capitalize: false, serialize: false, repeat: true}
  - paper
seeds: [1, 2, 3]
budget:  # from here on as in laptop.yaml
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
