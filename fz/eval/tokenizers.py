"""Let a Hugging Face tokenizer stand where evaluation expects fz's."""

from collections.abc import Iterable
from typing import Any

from fz.codec import Tokenizer
from fz.codec.normalization import normalized
from fz.errors import FzError


class ForeignTokenizer:
    """A `transformers` tokenizer, whose end-of-text token plays the part of `[SEP]`."""

    normalize = True

    def __init__(self, tokenizer: Any) -> None:
        if tokenizer.eos_token_id is None:
            raise FzError("This model's tokenizer has no end-of-text token, so documents cannot be scored.")
        self._tokenizer = tokenizer
        self.sep_id: int = tokenizer.eos_token_id
        self.start_id: int = self.sep_id if tokenizer.bos_token_id is None else tokenizer.bos_token_id
        self.vocab_size = len(tokenizer)

    def encode(self, text: str) -> list[int]:
        """Return the ids of `text`, in which a special token's name stays text."""
        text = normalized(text, nfc=True)
        options = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
        return self._tokenizer(text, **options)["input_ids"]

    def decode(self, ids: Iterable[int], errors: str = "strict") -> str:
        """Return the text of `ids`. There are no operators, so nothing is malformed."""
        text = self._tokenizer.decode(list(ids), skip_special_tokens=True, clean_up_tokenization_spaces=False)
        return text.rstrip("\ufffd")  # a character whose last bytes are still to come


AnyTokenizer = Tokenizer | ForeignTokenizer


def with_start(tokenizer: AnyTokenizer, text: str) -> list[int]:
    """Return the ids of `text` after the token that begins a document."""
    start = tokenizer.start_id if isinstance(tokenizer, ForeignTokenizer) else tokenizer.sep_id
    return [start, *tokenizer.encode(text)]
