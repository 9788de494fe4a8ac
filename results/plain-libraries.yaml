# `best` on code with plain embeddings, which are what most other trainers have.
extends: best
sources: [libraries.jsonl]
codecs: [baseline, dense]
settings:
  model.embedding: plain
