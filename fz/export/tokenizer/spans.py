"""Give each token its span in the text. An operator and its parameters take the span of what they act on."""

import unicodedata
from collections.abc import Iterator
from functools import partial

import numpy as np

from fz.codec.codec import operators_of
from fz.codec.normalization import normalized
from fz.codec.split import llama_split
from fz.codec.tokenizer import Tokenizer, stream_bytes, token_names
from fz.codec.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID
from fz.export.tokenizer.prefixes import actions

_CONTINUATION_BYTES = slice(FIRST_BYTE_ID + 0x80, FIRST_BYTE_ID + 0xC0)
_nfc = partial(unicodedata.normalize, "NFC")


class SpanFinder:
    """Says where in a text each of its tokens came from."""

    def __init__(self, tokenizer: Tokenizer) -> None:
        self._tokenizer = tokenizer
        self._chars_begun = np.array([len(name) for name in token_names(tokenizer)])
        self._chars_begun[:FIRST_TEXT_ID] = 1
        self._chars_begun[_CONTINUATION_BYTES] = 0

    def locate(self, text: str, ids: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and end of each of the ids of `text`, and the number of the word that it starts in."""
        if not ids:
            return np.empty((0, 2), dtype=int), np.empty(0, dtype=int)
        seen = normalized(text, nfc=self._tokenizer.normalize)
        starts, ends = self._token_spans(ids)
        word_ends = np.cumsum([len(word) for word in llama_split(seen, self._tokenizer.codec.join_marks)])
        words = np.searchsorted(word_ends, starts, side="right")
        if seen != text:
            origins = np.array(list(_origins(text)))
            starts, ends = origins[starts, 0], origins[ends - 1, 1]
        return np.stack([starts, ends], axis=1), words

    def _token_spans(self, ids: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return spans in the normalized text. All the byte tokens of a character share its span."""
        char_starts, char_ends = self._char_spans(stream_bytes(self._tokenizer, ids).decode())
        lengths = self._chars_begun[ids]
        begins_char = lengths > 0
        first_chars = (np.cumsum(lengths) - lengths)[begins_char]
        leaders = np.cumsum(begins_char) - 1
        starts = np.minimum.reduceat(char_starts, first_chars)
        ends = np.maximum.reduceat(char_ends, first_chars)
        return starts[leaders], ends[leaders]

    def _char_spans(self, stream: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a span for each character of the stream. The last of a repeated unit stands for the copies too."""
        found = list(actions(stream)) if operators_of(self._tokenizer.codec) else []
        widths = np.ones(len(stream), dtype=int)
        for spelling, target, copies in found:
            widths[spelling.start : spelling.stop] = 0
            widths[target[-1]] += len(target) * (copies - 1)
        ends = np.cumsum(widths)
        starts = ends - widths
        for spelling, target, _ in found:
            starts[spelling.start : spelling.stop] = starts[target[0]]
            ends[spelling.start : spelling.stop] = ends[target[-1]]
        return starts, ends


def _origins(text: str) -> Iterator[tuple[int, int]]:
    """Yield, for each character of `text` in NFC, the span of `text` that it comes from."""
    for start, end in _clusters(text):
        composed = _nfc(text[start:end])
        if composed == text[start:end]:
            yield from ((at, at + 1) for at in range(start, end))
        else:
            yield from [(start, end)] * len(composed)


def _clusters(text: str) -> Iterator[tuple[int, int]]:
    """Cut `text` into the spans that NFC changes each on its own."""
    start = 0
    for at, char in enumerate(text[1:], start=1):
        if char.isascii() or _begins_cluster(text, start, at):
            yield start, at
            start = at
    yield start, len(text)


def _begins_cluster(text: str, start: int, at: int) -> bool:
    if unicodedata.combining(unicodedata.normalize("NFD", text[at])[0]):
        return False
    return _nfc(text[start : at + 1]) == _nfc(text[start:at]) + _nfc(text[at])  # as Hangul's letters do not
