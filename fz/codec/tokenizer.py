"""Where release 0.2 defined the tokenizer. Its pickles name this module."""

from fz.lazy import on_first_use

__getattr__ = on_first_use(__name__, dict.fromkeys(("Tokenizer", "restore_tokenizer"), "fz.tokenizers.bpe"))
