# `fair` with plain BPE on both sides and other seeds, so any difference that it finds is chance.
extends: fair
sources: [english.jsonl.gz]
codecs: [baseline, {name: again, codec: baseline, seed_offset: 100}]
