# `fair` on code with the arm that beat plain BPE, and again with four times the compute.
extends: fair
codecs: [baseline, dense]
scales:
  - {name: 1x, budget: {flops: 1.0e+13}}
  - {name: 4x, budget: {flops: 4.0e+13}, tune: {model.learning_rate: [0.001, 0.002]}}  # each arm goes on from its better end
