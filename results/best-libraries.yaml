# `best` on code, with the arms that have been run.
extends: best
sources: [libraries.jsonl]
codecs: [dense, compound]
control: dense
