# Does extending a pretrained model's tokenizer pay, against training it further with its own, at equal compute?
# fz compare --config adapt --init_from HuggingFaceTB/SmolLM2-135M --sources my.jsonl --run_dir runs/mine
# The budget suits a laptop and a model of that size. On a GPU, raise --budget.flops and data.global_batch_size.
base: ../adapt.yaml
sources: [python-stdlib]
codecs:
  - {name: own, extend: 0}
  - {name: more, extend: 1000}
  - {name: most, extend: 4000}
control: own
seeds: [1, 2, 3]
budget:
  flops: 2.0e+13
tune:
  model.learning_rate: [0.0001, 0.0002, 0.0004]
settings:
  evaluation.both_constraints: false
  evaluation.robustness: false
