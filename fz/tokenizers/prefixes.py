"""The second stage of `compound`: join units into positions.

White space, signs and the commonest words are *light*, and a run of light units is a *gap*. A gap is spelled in the
fewest positions. Nearly always that is none, because all of it is the prefix of the unit that follows.
"""

import re
import struct
from collections.abc import Collection
from functools import lru_cache
from itertools import accumulate, groupby

import numpy as np

from fz.tokenizers.bases import Bases, is_word
from fz.tokenizers.chunks import PACKED_ID
from fz.tokenizers.vocabulary import CASES, FIRST_TEXT_ID, Vocabulary

MAX_IDS = 1 << 31  # of those with no ending
_AWAITS_UNIT = MAX_IDS  # the bit of a packed id that is only a prefix as yet
_MOST_LIGHT_UNITS = 0xD7FF  # a gap is handled as a string, with a code point for each kind of light unit
MOST_GAP_UNITS = 256  # a longer gap is spelled a stretch at a time
_MOST_CACHED = 1 << 17

Position = tuple[str, str]  # a prefix, and the code of the light unit that is its base, if it has one yet


class Gaps:
    """Finds the gaps among units, and spells each with the prefixes that it is given."""

    def __init__(self, bases: Bases, common: Collection[str]) -> None:
        size, wanted = len(bases.names), set(common)
        names = list(enumerate(bases.names))[FIRST_TEXT_ID:]
        words = [case * size + base for base, name in names if name in wanted for case in range(len(CASES))]
        signs = [base for base, name in names if not is_word(name) and not name.isnumeric()]
        light = (words + signs)[:_MOST_LIGHT_UNITS]
        self.units = {chr(code): unit for code, unit in enumerate(light, 1)}
        self.texts = ["", *map(bases.text_of, light)]  # by code
        self._codes = np.zeros(len(CASES) * size + 1, "<u2")  # the last is for all units with an ending
        self._codes[light] = np.arange(1, len(light) + 1)

    def split(self, units: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Return the gap before each unit that is not light, and then the one at the end; and those units."""
        codes = self._codes.take(units, mode="clip")
        return codes.tobytes().decode("utf-16-le").split("\0"), units[codes == 0]

    def text_of(self, gap: str) -> str:
        """Return what a gap spells."""
        return gap.translate(self.texts)


class Speller:
    """Spells gaps with some prefixes, in the fewest positions."""

    def __init__(self, gaps: Gaps, prefixes: Collection[str]) -> None:
        self._texts = {chr(code): text for code, text in enumerate(gaps.texts)}
        whole = {"", *prefixes}
        self._longest = re.compile(_trie_pattern(sorted(whole)), re.DOTALL).match
        # A prefix's length, and those of the prefixes that it begins with.
        self._lengths = {prefix: [end for end in range(len(prefix) + 1) if prefix[:end] in whole] for prefix in whole}

    def spell(self, gap: str, *, is_last: bool) -> list[Position]:
        """Return the positions of a gap. Unless it `is_last`, the final one is the prefix of what follows."""
        bases = [*map(self._texts.__getitem__, gap), ""]
        text, end = "".join(bases), len(gap) + (not is_last)
        edges, level = [0, *accumulate(map(len, bases))], [0]
        stops = dict(zip(edges, range(1, end), strict=False))  # from where a base begins to the unit after it
        best = {0: (0, 0, 0)}  # up to each unit: the blank bases, and the last position's start and prefix's end
        right = edges[end - 1]
        while not (lasts := [(best[at][0], at, right) for at in level if text[edges[at] : right] in self._lengths]):
            reached: dict[int, tuple[int, int, int]] = {}  # with one more position
            for start in level:
                left, blanks = edges[start], best[start][0]
                for length in self._lengths[self._longest(text, left)[0]]:  # type: ignore[index]
                    if (stop := stops.get(left + length)) and stop not in best:
                        # Of two equally short spellings, take one that cuts no indentation.
                        entry = blanks + bases[stop - 1].isspace(), start, left + length
                        if stop not in reached or entry < reached[stop]:
                            reached[stop] = entry
            best |= reached
            level = list(reached)
        best[end] = min(lasts)
        positions = []
        while end:
            _, start, right = best[end]
            positions.append((text[edges[start] : right], gap[end - 1 : end]))
            end = start
        return positions[::-1]


def _trie_pattern(texts: list[str]) -> str:
    """Return a pattern for the longest of some sorted texts, which tries each character once."""
    branches = [
        re.escape(char) + _trie_pattern([text[1:] for text in alike])
        for char, alike in groupby(filter(None, texts), lambda text: text[0])
    ]
    return (
        "".join(branches)
        if len(branches) < 2 and (texts[0] or not branches)
        else f"(?:{'|'.join(branches)}){'?' * (not texts[0])}"
    )


class Joiner(dict[str, bytes]):
    """Joins units into ids. As a dictionary it holds the packed ids of the gaps that it has met."""

    def __init__(self, bases: Bases, vocabulary: Vocabulary) -> None:
        self._gaps = Gaps(bases, vocabulary.common)
        self.light_units = set(self._gaps.units.values())
        self._speller = Speller(self._gaps, vocabulary.prefixes)
        num_units = len(CASES) * len(bases.names)
        self._num_units, self._ending_stride = num_units, num_units * (1 + len(vocabulary.prefixes))
        self._first_ids = {prefix: index * num_units for index, prefix in enumerate(["", *vocabulary.prefixes])}
        self._spell_last = lru_cache(maxsize=1 << 10)(lambda gap: self._spell(gap, is_last=True))

    def join(self, units: np.ndarray) -> np.ndarray:
        """Return the id of each position."""
        gaps, heavy = self._gaps.split(units)
        last = self._packed(gaps.pop(), is_last=True)
        ids = np.frombuffer(b"".join([*map(self.__getitem__, gaps), last]), PACKED_ID).astype(np.int64)
        endings, units = np.divmod(heavy.astype(np.int64), self._num_units)
        ids[ids >= _AWAITS_UNIT] += endings * self._ending_stride + units - _AWAITS_UNIT
        return ids

    def __missing__(self, gap: str) -> bytes:
        packed = self._packed(gap, is_last=False)
        if len(gap) <= MOST_GAP_UNITS:
            if len(self) >= _MOST_CACHED:
                self.clear()
            self[gap] = packed
        return packed

    def _packed(self, gap: str, *, is_last: bool) -> bytes:
        if len(gap) <= MOST_GAP_UNITS and not is_last:
            return self._spell(gap, is_last=False)
        *stretches, rest = [gap[at : at + MOST_GAP_UNITS] for at in range(0, len(gap), MOST_GAP_UNITS)] or [""]
        ending = self._spell_last(rest) if is_last else self._spell(rest, is_last=False)
        return b"".join([*map(self._spell_last, stretches), ending])

    def _spell(self, gap: str, *, is_last: bool) -> bytes:
        positions = self._speller.spell(gap, is_last=is_last)
        ids = [self._first_ids[prefix] + self._gaps.units.get(code, _AWAITS_UNIT) for prefix, code in positions]
        return struct.pack(f"<{len(ids)}I", *ids)
