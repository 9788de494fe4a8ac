"""Text <-> operator stream <-> token ids. Imports neither torch nor transformers."""

from fz.codec.codec import Codec
from fz.codec.decoder import MalformedStreamError
from fz.codec.tokenizer import Tokenizer

__all__ = ["Codec", "MalformedStreamError", "Tokenizer"]
