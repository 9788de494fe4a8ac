# Does a codec beat plain BPE when both read the same amount of text? Small enough for a CPU.
# On your own text: fz compare --config laptop --sources my.jsonl --run_dir runs/mine
base: quickstart
sources: [python-stdlib]
codecs: [baseline, paper, compact, hybrid]
seeds: [1, 2, 3]
budget:
  chars: 6_000_000
settings:
  trainer.val_check_interval: 100
