# The best model found for a few minutes on two cores, with no network and no GPU.
data:
  source: python-stdlib
  codec: compound
  vocab_size: 8000
  context_length: 128
  global_batch_size: 8
  max_validation_chars: 200000
model:
  architecture: modern
  optimizer: muon
  embedding: composed
  size: tiny
  num_layers: 3
  width: 128
  num_heads: 2
  dropout: 0.0
  learning_rate: 0.002
  warmup_steps: 20
trainer:
  max_steps: 800
  val_check_interval: 400
  log_every_n_steps: 20
checkpoint:
  every_steps: 100
evaluation:
  prompts: 32
  max_new_tokens: 48
  temperature: 0.9  # a model this small repeats itself in nearly every greedy generation
  top_p: 0.9
