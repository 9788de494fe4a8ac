"""Cut a split into the blocks that lanes shuffle, from the text and the context alone, so alike for every codec."""

import re
import unicodedata
from functools import cached_property
from typing import Any

import numpy as np

from fz.data.staged.corpus import Split
from fz.data.staged.running_total import RunningTotal

_CHARS_PER_POSITION = 64
# Best first: a line end at which the codec's split cuts too, any line end, the start of a word.
_CUTS = [re.compile(pattern) for pattern in (r"\n(?=[^\S\r\n]*\S)", r"\n", r"\S(?= )")]


class Blocks:
    """Documents of up to 64 × `context_length` characters whole, and longer ones in even pieces of about that."""

    def __init__(self, split: Split, context_length: int) -> None:
        self._split, self._context_length = split, context_length

    def __reduce__(self) -> tuple[Any, ...]:
        return Blocks, (self._split, self._context_length)

    def __len__(self) -> int:
        return self._counts.total

    def __getitem__(self, index: int) -> str:
        if len(self) == len(self._split.parts):  # nothing is cut, which spares a corpus of short rows the search
            return self._split.read_part(index, 0, self._split.num_chars)
        part, piece = self._counts.locate(index)
        num_chars = self._split.part_chars(part)
        num_pieces = int(self._count_pieces(slice(part, part + 1))[0])
        start, stop = (self._edge(part, num_chars, number, num_pieces) for number in (piece, piece + 1))
        return self._split.read_part(part, start, stop)

    @cached_property
    def _counts(self) -> RunningTotal:
        return RunningTotal(self._count_pieces, len(self._split.parts))

    def _count_pieces(self, parts: slice) -> np.ndarray:
        limit = _CHARS_PER_POSITION * self._context_length
        return (self._split.parts["size"][parts] + limit - 1) // limit

    def _edge(self, part: int, num_chars: int, number: int, num_pieces: int) -> int:
        """Return where piece `number` begins. Edges move by under half a piece, so they never cross."""
        even = num_chars * number // num_pieces
        if number in (0, num_pieces):
            return even
        reach = (num_chars // num_pieces - 1) // 2
        return even - reach + cut_near(self._split.read_part(part, even - reach, even + reach), reach)


def cut_near(text: str, position: int) -> int:
    """Return the line end in `text` that is nearest to `position`; with none, the nearest gap between words."""
    for pattern in _CUTS:
        if cuts := [match.end() for match in pattern.finditer(text)]:
            return min(cuts, key=lambda cut: abs(cut - position))
    unmarked = (cut for cut in range(position, len(text)) if unicodedata.category(text[cut])[0] != "M")
    return next(unmarked, position)
