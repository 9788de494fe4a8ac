# `best` on English, with the arms that have been run, and BLiMP (Warstadt et al., 2020) among the tasks.
extends: best
sources: [english.jsonl.gz]
codecs: [baseline, compound]
settings:
  evaluation.tasks: [last-word, typos, blimp.jsonl]
