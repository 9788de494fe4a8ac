# `best` on English, with the arms that have been run.
extends: best
sources: [english.jsonl.gz]
codecs: [baseline, compound]
