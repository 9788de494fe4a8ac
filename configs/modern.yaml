# Today's recipe, to lay over any other config: fz fit --config quickstart --config modern
model:
  architecture: modern
  optimizer: muon
  embedding: composed
  induction_init: true
  dropout: 0.0
  learning_rate: 0.002
  warmup_steps: 20
