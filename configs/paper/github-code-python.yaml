# The paper's recipe (section 4.3) on github-code-python. Its seeds are 1 to 5, and its baseline is
# --data.codec '{preset: baseline, join_marks: false}'. `fz compare --config paper` runs them all.
data:
  source: github-code-python
  codec: {preset: paper, join_marks: false}  # its split cuts words at combining marks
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
