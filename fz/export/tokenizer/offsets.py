"""Give each token its span in the text. An operator and its parameters take the span of what they act on."""

import json
import unicodedata
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from tokenizers import Encoding

from fz.codec.codec import matches_of
from fz.codec.unicode import normalized
from fz.tokenizers.codec_tokenizer import CodecTokenizer

_nfc = partial(unicodedata.normalize, "NFC")


def locate(tokenizer: CodecTokenizer, text: str, ids: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and end of each of the ids of `text`, and the number of the word that it starts in."""
    if not ids:
        return np.empty((0, 2), dtype=int), np.empty(0, dtype=int)
    seen = normalized(text, nfc=tokenizer.normalize)
    starts, ends = tokenizer.spans(seen, ids)
    word_ends = np.cumsum([len(word) for word in matches_of(tokenizer.codec, seen)])
    words = np.searchsorted(word_ends, starts, side="right")
    if seen != text:
        origins = np.array(list(_origins(text)))
        starts, ends = origins[starts, 0], origins[ends - 1, 1]
    return np.stack([starts, ends], axis=1), words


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

    def __init__(self, tokenizer: CodecTokenizer, names: Sequence[str]) -> None:
        self._tokenizer, self._names = tokenizer, names

    def encoding(self, stretches: Sequence[Stretch], type_id: int, *, ordered: bool) -> Encoding:
        """If `ordered`, no token starts after a later one, as an operator does that acts on the end of its word."""
        names: list[str] = []
        words: list[int] = []
        spans = [np.empty((0, 2), dtype=int)]
        for ids, text, start, name, word in stretches:
            if name is None:
                own_spans, own_words = locate(self._tokenizer, text, ids)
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
