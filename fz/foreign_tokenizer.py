"""Let a Hugging Face tokenizer stand where training and evaluation expect fz's."""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any

from fz.codec import Tokenizer
from fz.codec.normalization import normalized
from fz.errors import FzError

_PLAIN_TEXT = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}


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
        return self._tokenizer(normalized(text, nfc=True), **_PLAIN_TEXT)["input_ids"]

    def encode_with_ends(self, text: str) -> tuple[list[int], list[int]]:
        """Return the ids of `text`, which is in NFC, and the character at which each token ends."""
        if self._tokenizer.is_fast:
            encoded = self._tokenizer(text, return_offsets_mapping=True, **_PLAIN_TEXT)
            return encoded["input_ids"], [end for _, end in encoded["offset_mapping"]]
        ids = self.encode(text)  # without offsets, the text is shared out by the lengths of the tokens' names
        ends = list(accumulate(map(len, self._tokenizer.convert_ids_to_tokens(ids))))
        return ids, [end * len(text) // ends[-1] for end in ends]

    def decode(self, ids: Iterable[int], errors: str = "strict") -> str:
        """Return the text of `ids`. There are no operators, so nothing is malformed."""
        text = self._tokenizer.decode(list(ids), skip_special_tokens=True, clean_up_tokenization_spaces=False)
        return text.rstrip("\ufffd")  # a character whose last bytes are still to come


AnyTokenizer = Tokenizer | ForeignTokenizer


def with_start(tokenizer: AnyTokenizer, text: str) -> list[int]:
    """Return the ids of `text` after the token that begins a document."""
    start = tokenizer.start_id if isinstance(tokenizer, ForeignTokenizer) else tokenizer.sep_id
    return [start, *tokenizer.encode(text)]
