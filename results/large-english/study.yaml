format_version: 2
name: large-english
control: baseline
margin_pct: 0.5
primary: bits_per_byte
sources:
- source: english.jsonl.gz
  base:
    checkpoint:
      every_steps: 100
      keep: null
    data:
      cache_dir: null
      column: null
      context_length: 256
      encoding: null
      file_seed: null
      global_batch_size: 4
      group: null
      max_chars: null
      max_documents: null
      max_tokenizer_chars: 200000000
      max_validation_chars: 200000
      micro_batch_size: null
      normalize: true
      num_workers: 0
      separator: null
      skip_broken: false
      subset: null
      tuning: false
      validation_fraction: 0.05
      vocab_size: 8000
    evaluation:
      batch_size: 64
      both_constraints: false
      constraint: grammar
      context_length: null
      heal: null
      limit: null
      mask_operators: null
      max_new_chars: null
      max_new_tokens: 48
      num_fewshot: null
      prompts: 32
      python: null
      retention: python-stdlib
      robustness: false
      seed: 1
      stride: null
      tasks: null
      temperature: 0.9
      top_k: null
      top_p: 0.9
    format_version: 4
    init_from: null
    model:
      architecture: modern
      compile: false
      decay_share: 1.0
      dropout: 0.0
      embedding: composed
      gradient_checkpointing: false
      gradient_clip: 1.0
      induction_init: true
      learning_rate: 0.002
      num_heads: 2
      num_layers: 3
      optimizer: muon
      size: tiny
      warmup_steps: 20
      weight_decay: 0.01
      width: 128
    trainer:
      accelerator: auto
      callbacks: null
      devices: 1
      enable_progress_bar: null
      limit_val_batches: null
      log_every_n_steps: 20
      logger: null
      max_time: null
      num_nodes: 1
      precision: null
      strategy: auto
      val_check_interval: 400
  settings:
    data.validation_fraction: 0.15
    data.max_validation_chars: 1000000
    trainer.val_check_interval: 600
    checkpoint.every_steps: 300
    evaluation.tasks:
    - last-word
    - typos
    evaluation.both_constraints: true
    evaluation.robustness: false
    evaluation.prompts: 64
    evaluation.heal: true
    evaluation.max_new_chars: 100
    evaluation.max_new_tokens: 128
    model.num_layers: 4
    model.width: 256
    model.num_heads: 4
    data.group: novel
codecs:
- name: baseline
  codec:
    capitalize: false
    serialize: false
    repeat: false
    split_operators: true
    word_case: false
    split_case: false
    fuse_top: 0
    fuse_shorter: false
    choose_operators: false
    join_marks: true
    phrases: 0.0
    phrase_tokens: 7
    wide_alphabet: true
    prefixes: 0.0
    prefix_words: 32
    endings: null
    rules: []
    split: null
    algorithm: bpe
- name: compound
  codec:
    capitalize: false
    serialize: false
    repeat: false
    split_operators: true
    word_case: true
    split_case: true
    fuse_top: 0
    fuse_shorter: false
    choose_operators: false
    join_marks: true
    phrases: 0.0
    phrase_tokens: 7
    wide_alphabet: true
    prefixes: 0.1
    prefix_words: 32
    endings: null
    rules: []
    split: null
    algorithm: bpe
seeds:
- 1
- 2
- 3
budget:
  flops: 60000000000000.0
tune:
  data.vocab_size:
  - 4000
  - 8000
  - 16000
  model.learning_rate:
  - 0.0005
  - 0.001
  - 0.002
