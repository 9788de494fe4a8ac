"""Give each token its span in the text. An operator and its parameters take the span of what they act on."""

import json
import unicodedata
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from tokenizers import Encoding

from fz.codec.codec import decoder_of, matches_of, operators_of
from fz.codec.unicode import normalized
from fz.tokenizers.alignment import after_rules
from fz.tokenizers.bpe import Tokenizer, stream_bytes, token_names
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID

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
        starts, ends = self._tokenizer.align(seen)[1:] if self._tokenizer.codec.prefixes else self._token_spans(ids)
        word_ends = np.cumsum([len(word) for word in matches_of(self._tokenizer.codec, seen)])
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
        codec = self._tokenizer.codec
        found = list(decoder_of(codec).actions(stream)) if operators_of(codec) else []
        widths = np.ones(len(stream), dtype=int)
        for spelling, target, copies in found:
            widths[spelling.start : spelling.stop] = 0
            widths[target[-1]] += len(target) * (copies - 1)
        ends = np.cumsum(widths)
        starts = ends - widths
        for spelling, target, _ in found:
            starts[spelling.start : spelling.stop] = starts[target[0]]
            ends[spelling.start : spelling.stop] = ends[target[-1]]
        starts, ends = (after_rules(codec, stream, edges) for edges in (starts, ends))
        return np.minimum(starts, ends - 1).clip(min=0), ends.clip(min=1)  # a rule may leave a character no text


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


class Stretch(NamedTuple):
    """A part of a text with its ids: one added token, which has a `name`, or the ordinary text between two."""

    ids: list[int]
    text: str
    start: int
    name: str | None = None
    word: int | None = None  # where the caller has split the text into words


def bare_encoding(stretches: Sequence[Stretch], type_id: int) -> Encoding:
    """Return an encoding of which only the ids and masks may be read. It costs a fraction of a located one."""
    ids = [index for stretch in stretches for index in stretch.ids]
    blanks = {"tokens": '""', "offsets": "[0,0]", "words": "0"}
    return _encoding(ids, type_id, {name: _repeated(blank, len(ids)) for name, blank in blanks.items()})


class Locator:
    """Makes encodings that know each token's name, span and word."""

    def __init__(self, tokenizer: Tokenizer, names: Sequence[str]) -> None:
        self._spans, self._names = SpanFinder(tokenizer), names

    def encoding(self, stretches: Sequence[Stretch], type_id: int, *, ordered: bool) -> Encoding:
        """If `ordered`, no token starts after a later one, as an operator does that acts on the end of its word."""
        names: list[str] = []
        words: list[int] = []
        spans = [np.empty((0, 2), dtype=int)]
        for ids, text, start, name, word in stretches:
            if name is None:
                own_spans, own_words = self._spans.locate(text, ids)
            else:
                own_spans, own_words = np.array([[0, len(text)]]), np.array([0])
            next_word = words[-1] + 1 if words else 0
            names += [self._names[index] for index in ids] if name is None else [name]
            words += (own_words + next_word).tolist() if word is None else [word] * len(ids)
            spans.append(own_spans + start)
        offsets = np.concatenate(spans)
        if ordered:
            offsets[::-1, 0] = np.minimum.accumulate(offsets[::-1, 0])
        columns = {"tokens": json.dumps(names), "offsets": json.dumps(offsets.tolist()), "words": json.dumps(words)}
        return _encoding([index for stretch in stretches for index in stretch.ids], type_id, columns)


def _encoding(ids: list[int], type_id: int, columns: dict[str, str]) -> Encoding:
    """An `Encoding` can only be filled from its pickled form, which is JSON. So is each of `columns`."""
    constants = {"type_ids": type_id, "special_tokens_mask": 0, "attention_mask": 1}
    fields = columns | {name: _repeated(str(value), len(ids)) for name, value in constants.items()}
    fields |= {"ids": json.dumps(ids), "overflowing": "[]", "sequence_ranges": "{}"}
    members = ",".join(f'"{name}":{value}' for name, value in fields.items())
    encoding = Encoding()
    encoding.__setstate__(f"{{{members}}}".encode())
    return encoding


def _repeated(value: str, count: int) -> str:
    return "[" + (f"{value}," * count)[:-1] + "]"
