# The same as large-english.yaml, on code and with `dense`.
extends: large-english.yaml
sources: [libraries.jsonl]
codecs: [baseline, dense, compound]
