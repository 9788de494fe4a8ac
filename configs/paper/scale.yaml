# The paper's first open question: does its result hold at billions of parameters, and at equal compute?
# This is its recipe with 3 B of them, for a cluster. The control is the same command with
# --data.codec '{preset: baseline, join_marks: false}', and `fz check` tells what either needs.
# The rate and the batch are usual for this size, and have not been tuned.
data:
  source: fineweb-edu
  max_chars: 45_000_000_000
  codec: {preset: paper, join_marks: false}
  vocab_size: 16000
  context_length: 2048
  global_batch_size: 512
  num_workers: 4
model:
  size: 3b
  dropout: 0.0
  learning_rate: 0.00016
  warmup_steps: 500
  weight_decay: 0.1
  gradient_checkpointing: true
budget:
  flops: 2.0e+20
trainer:
  strategy: fsdp
  val_check_interval: 500
checkpoint:
  every_steps: 250
evaluation:
  prompts: 1000
  max_new_tokens: 256
  constraint: none
