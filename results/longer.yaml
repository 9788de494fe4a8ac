# `fair` on English with the arm that came nearest to plain BPE, and again with four times the compute.
extends: fair
sources: [english.jsonl.gz]
codecs: [baseline, paper]
scales:
  - {name: 1x, budget: {flops: 1.0e+13}}
  - {name: 4x, budget: {flops: 4.0e+13}}
