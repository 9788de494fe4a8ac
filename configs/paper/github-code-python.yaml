# The paper's recipe (section 4.3) on github-code-python. Its baseline is --data.codec baseline, and its
# seeds are 1 to 5. `fz compare --config paper` runs them all.
data:
  source: github-code-python
  codec: paper
  vocab_size: 16000
  context_length: 512
  global_batch_size: 32
  num_workers: 1
model:
  size: small
  learning_rate: 0.0004
  warmup_steps: 1000
  weight_decay: 0.01
trainer:
  max_steps: 50000
evaluation:
  prompts: 1000
  max_new_tokens: 256
  constraint: none
