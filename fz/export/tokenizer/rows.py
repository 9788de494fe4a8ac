"""Turn the ids of one text into an `Encoding` of `tokenizers`, with or without each token's place in the text."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tokenizers import Encoding

from fz.codec.tokenizer import Tokenizer, token_names
from fz.export.tokenizer.spans import SpanFinder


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

    def __init__(self, tokenizer: Tokenizer) -> None:
        self._spans, self._names = SpanFinder(tokenizer), token_names(tokenizer)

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
