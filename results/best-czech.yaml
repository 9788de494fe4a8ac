# `best` on Czech.
extends: best
sources: [czech.jsonl.gz]
