"""Text <-> operator stream <-> token ids. Imports neither torch nor transformers."""

from typing import TYPE_CHECKING, Any

from fz.codec.codec import Codec
from fz.codec.decoder import MalformedStreamError

if TYPE_CHECKING:
    from fz.codec.tokenizer import Tokenizer

__all__ = ["Codec", "MalformedStreamError", "Tokenizer"]


def __getattr__(name: str) -> Any:
    if name == "Tokenizer":  # it loads NumPy and `tokenizers`, which `fz encode` can do without
        from fz.codec.tokenizer import Tokenizer

        return Tokenizer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
