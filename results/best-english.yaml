# `best` on English, with BLiMP (Warstadt et al., 2020) among the tasks.
extends: best
sources: [english.jsonl.gz]
settings:
  evaluation.tasks: [last-word, typos, blimp.jsonl]
