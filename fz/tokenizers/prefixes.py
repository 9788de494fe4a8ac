"""The second stage of `compound`: learn the prefixes, and join units into positions.

White space, signs and the commonest words are *light*, and a run of light units is a *gap*. A gap is spelled in the
fewest positions. Nearly always that is none, because all of it is the prefix of the unit that follows.
"""

import re
import struct
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, groupby, pairwise

import numpy as np

from fz.codec.codec import Codec
from fz.tokenizers.bases import Bases, count_pieces, is_word
from fz.tokenizers.chunks import PACKED_ID
from fz.tokenizers.merges import MergeLearner, learn_units, most_frequent
from fz.tokenizers.vocabulary import CASES, FIRST_TEXT_ID, Vocabulary

MAX_IDS = 1 << 31
_AWAITS_UNIT = MAX_IDS  # the bit of a packed id that is only a prefix as yet
_MOST_LIGHT_UNITS = 0xD7FF  # a gap is handled as a string, with a code point for each kind of light unit
_MOST_GAP_UNITS = 256  # a longer gap is spelled a stretch at a time
_MOST_PREFIX_CHARS = 96
_MOST_CACHED = 1 << 17
_ROUNDS = 3
_MOST_LEARNED_GAPS = 50_000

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
        self._codes = np.zeros(len(CASES) * size, "<u2")
        self._codes[light] = np.arange(1, len(light) + 1)

    def split(self, units: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Return the gap before each unit that is not light, and then the one at the end; and those units."""
        codes = self._codes.take(units)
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
        self._speller = Speller(self._gaps, vocabulary.prefixes)
        num_units = len(CASES) * len(bases.names)
        self._first_ids = {prefix: index * num_units for index, prefix in enumerate(["", *vocabulary.prefixes])}
        self._spell_last = lru_cache(maxsize=1 << 10)(lambda gap: self._spell(gap, is_last=True))

    def join(self, units: np.ndarray) -> np.ndarray:
        """Return the id of each position."""
        gaps, heavy = self._gaps.split(units)
        last = self._packed(gaps.pop(), is_last=True)
        ids = np.frombuffer(b"".join([*map(self.__getitem__, gaps), last]), PACKED_ID).astype(np.int64)
        ids[ids >= _AWAITS_UNIT] += heavy.astype(np.int64) - _AWAITS_UNIT
        return ids

    def __missing__(self, gap: str) -> bytes:
        packed = self._packed(gap, is_last=False)
        if len(gap) <= _MOST_GAP_UNITS:
            if len(self) >= _MOST_CACHED:
                self.clear()
            self[gap] = packed
        return packed

    def _packed(self, gap: str, *, is_last: bool) -> bytes:
        if len(gap) <= _MOST_GAP_UNITS and not is_last:
            return self._spell(gap, is_last=False)
        *stretches, rest = [gap[at : at + _MOST_GAP_UNITS] for at in range(0, len(gap), _MOST_GAP_UNITS)] or [""]
        ending = self._spell_last(rest) if is_last else self._spell(rest, is_last=False)
        return b"".join([*map(self._spell_last, stretches), ending])

    def _spell(self, gap: str, *, is_last: bool) -> bytes:
        positions = self._speller.spell(gap, is_last=is_last)
        ids = [self._first_ids[prefix] + self._gaps.units.get(code, _AWAITS_UNIT) for prefix, code in positions]
        return struct.pack(f"<{len(ids)}I", *ids)


def learn_compound(
    matches: Counter[str], passages: Sequence[str], codec: Codec, vocab_size: int, learner: MergeLearner
) -> Vocabulary:
    """Return bases from the counts of the split's matches, and prefixes from `passages`."""
    free = vocab_size - FIRST_TEXT_ID - len(CASES) - 1
    num_prefixes = min(round(codec.prefixes * vocab_size), int(0.9 * free), MAX_IDS // (len(CASES) + 1) // vocab_size)
    pieces = count_pieces(matches)
    alphabet, merges = learn_units(pieces, codec, FIRST_TEXT_ID + free - num_prefixes, learner)
    vocabulary = Vocabulary(alphabet, tuple(merges), frozenset())
    bases = Bases(vocabulary)
    words = Counter({name: pieces[name] for name in bases.names[FIRST_TEXT_ID:] if is_word(name)})
    common = tuple(most_frequent(+words, codec.prefix_words))
    gaps = Gaps(bases, common)
    counts = _count_gaps(gaps.split(bases.encode(passage))[0][:-1] for passage in passages)
    return replace(vocabulary, prefixes=_learn_prefixes(gaps, counts, num_prefixes), common=common)


def _count_gaps(found: Iterable[list[str]]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for some in found:
        counts.update(some)
    usable = Counter({gap: count for gap, count in counts.items() if 0 < len(gap) <= _MOST_GAP_UNITS})
    return Counter({gap: usable[gap] for gap in most_frequent(usable, _MOST_LEARNED_GAPS)})


def _learn_prefixes(gaps: Gaps, counts: Counter[str], size: int) -> tuple[str, ...]:
    """Start from the commonest gaps. In each round a prefix competes with those that would join two positions."""
    prefixes = [text for text in map(gaps.text_of, most_frequent(counts, size)) if len(text) <= _MOST_PREFIX_CHARS]
    for _ in range(_ROUNDS):
        speller = Speller(gaps, prefixes)
        savings: Counter[str] = Counter()
        for gap, count in counts.items():
            positions = speller.spell(gap, is_last=False)
            joined = [left + gaps.text_of(code) + right for (left, code), (right, _) in pairwise(positions)]
            for prefix in [*(prefix for prefix, _ in positions), *joined]:
                savings[prefix] += count * (0 < len(prefix) <= _MOST_PREFIX_CHARS)
        prefixes = most_frequent(+savings, size)
    return tuple(prefixes)
