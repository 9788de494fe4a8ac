# Which tokenizer is best on this text, with each at its own best vocabulary size and learning rate, at equal compute?
# On your own text: fz compare --config best --sources my.jsonl --run_dir runs/mine
base:
  - starter  # the modern recipe; all arms get its kind of embedding, so no codec is credited with that gain
  # On code, plain BPE gains up to this length. A shorter window would credit longer tokens with seeing further back.
  - data: {context_length: 256, global_batch_size: 4}
    trainer: {devices: 1}  # a step this small is not worth sharing; --devices N trains N runs at once
sources: [python-stdlib]
codecs: [baseline, phrases, dense, compound]
seeds: [1, 2, 3]
budget:
  flops: 1.0e+13
tune:
  data.vocab_size: [2000, 4000, 8000]
  model.learning_rate: [0.001, 0.002, 0.004]
settings:
  data.validation_fraction: 0.15
  data.max_validation_chars: 1_000_000  # the interval narrows with the documents, and with the text from each
  trainer.val_check_interval: 600
  checkpoint.every_steps: 300
  evaluation.tasks: [last-word, typos]
  evaluation.both_constraints: true
  evaluation.robustness: false
  evaluation.prompts: 64
  evaluation.heal: true
  evaluation.max_new_chars: 100
  evaluation.max_new_tokens: 128
