# `best` on English with a larger model and six times the compute, tuned again.
extends: best
sources: [english.jsonl.gz]
codecs: [baseline, compound]
budget: {flops: 6.0e+13}
tune:
  data.vocab_size: [4000, 8000, 16000]
  model.learning_rate: [0.0005, 0.001, 0.002]
settings:
  model: {num_layers: 4, width: 256, num_heads: 4}
