# `best` on code, where `compound` also meets `dense`.
extends: best
sources: [libraries.jsonl]
comparisons: [{arm: compound, control: dense}]
