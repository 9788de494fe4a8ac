# The paper's Tables 3 and 4, at equal compute and with each arm tuned. As there, 1,000 prompts are continued greedily.
# The limit is in characters, since one in tokens would allow shorter tokens less text.
extends: best
codecs: [baseline, paper, compound]
settings:
  evaluation.prompts: 1000
  evaluation.temperature: 0.0
  evaluation.top_p: 1.0
  evaluation.max_new_chars: 200
  evaluation.max_new_tokens: 256
