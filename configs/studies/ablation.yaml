# Which family of operators does the work? Each alone, beside none (baseline) and all three (paper).
# Python's library has almost no diacritics: to test those, give --sources a text that has them.
extends: best
codecs:
  - baseline
  - {name: capitalize-only, capitalize: true, serialize: false, repeat: false}
  - {name: serialize-only, capitalize: false, serialize: true, repeat: false}
  - {name: repeat-only, capitalize: false, serialize: false, repeat: true}
  - paper
