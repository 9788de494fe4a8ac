# A first run that needs no network and no GPU: a few minutes on two cores.
data:
  source: python-stdlib
  codec: paper
  vocab_size: 16000
  context_length: 128
  global_batch_size: 16
  max_validation_chars: 200000
model:
  size: tiny
  learning_rate: 0.002
trainer:
  max_steps: 200
  val_check_interval: 100
  log_every_n_steps: 10
checkpoint:
  every_steps: 50
evaluation:
  prompts: 32
  max_new_tokens: 64
