# Train a pretrained model further, for a few minutes a run on two cores if it has about 135 M parameters:
# fz fit --config adapt --init_from MODEL --data.source my.jsonl --data.extend 4000
data:
  context_length: 256
  global_batch_size: 2
  max_validation_chars: 24_000
model:
  learning_rate: 0.0002
  warmup_steps: 100
  weight_decay: 0.0
budget:
  flops: 2.0e+13
trainer:
  log_every_n_steps: 10
evaluation:
  context_length: 256
  prompts: 8
  max_new_tokens: 48
  temperature: 1.0
