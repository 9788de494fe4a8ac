"""Text <-> operator stream. Imports neither torch nor transformers."""

from typing import TYPE_CHECKING

from fz.codec.codec import Codec
from fz.codec.decoder import MalformedStreamError
from fz.lazy import on_first_use

if TYPE_CHECKING:
    from fz.tokenizers.bpe import Tokenizer

__all__ = ["Codec", "MalformedStreamError", "Tokenizer"]
# It loads NumPy and `tokenizers`, which `fz encode` can do without.
__getattr__ = on_first_use(__name__, {"Tokenizer": "fz.tokenizers.bpe"})
