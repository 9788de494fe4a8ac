"""The second stage of `compound`: learn the prefixes, and join units into positions.

White space, signs and the commonest words are *light*, and a run of light units is a *gap*. A gap is spelled in the
fewest positions. Nearly always that is none, because all of it is the prefix of the unit that follows.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fz.codec.codec import Codec
from fz.tokenizers.bases import Bases, count_pieces, is_word
from fz.tokenizers.chunks import PACKED_ID
from fz.tokenizers.merges import learn_units, most_frequent
from fz.tokenizers.vocabulary import CASES, FIRST_TEXT_ID, Vocabulary

MAX_IDS = 1 << 31
_AWAITS_UNIT = MAX_IDS  # the bit of a packed id that is only a prefix as yet
_MOST_LIGHT_UNITS = 0xD7FF  # a gap is handled as a string, with a code point for each kind of light unit
_MOST_GAP_UNITS = 256  # a longer gap is spelled a stretch at a time
_MOST_PREFIX_CHARS = 96
_POSITION_COST, _BLANK_BASE_COST = 1024, 1  # of two equally short spellings, take one that cuts no indentation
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
        self._texts = {code: bases.text_of(unit) for code, unit in enumerate(light, 1)}
        self._codes = np.zeros(len(CASES) * size, "<u2")
        self._codes[light] = np.arange(1, len(light) + 1)

    def split(self, units: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Return the gap before each unit that is not light, and then the one at the end; and those units."""
        codes = self._codes.take(units)
        return codes.tobytes().decode("utf-16-le").split("\0"), units[codes == 0]

    def text_of(self, gap: str) -> str:
        """Return what a gap spells."""
        return gap.translate(self._texts)

    def spell(self, gap: str, starts: dict[str, bool], *, is_last: bool) -> list[Position]:
        """Return the positions of a gap. Unless it `is_last`, the final one is the prefix of what follows.

        `starts` has each start of a prefix, and says whether it is a whole one.
        """
        texts = [self._texts[ord(code)] for code in gap]
        end = len(gap) + (not is_last)
        best: list[tuple[float, int, str]] = [(0, 0, "")] + [(np.inf, 0, "")] * end  # cost, start and last prefix
        for start in range(end):
            prefix = ""
            for at in range(start, end):
                if prefix not in starts:
                    break
                base = texts[at] if at < len(gap) else ""
                cost = best[start][0] + _POSITION_COST + _BLANK_BASE_COST * base.isspace()
                if starts[prefix] and cost < best[at + 1][0]:
                    best[at + 1] = cost, start, prefix
                prefix += base
        positions = []
        while end:
            positions.append((best[end][2], gap[end - 1 : end]))
            end = best[end][1]
        return positions[::-1]


def _starts_of(prefixes: Collection[str]) -> dict[str, bool]:
    starts = {prefix[:end]: False for prefix in prefixes for end in range(len(prefix))}
    return starts | dict.fromkeys(["", *prefixes], True)


class Joiner(dict[str, bytes]):
    """Joins units into ids. As a dictionary it holds the packed ids of the gaps that it has met."""

    def __init__(self, bases: Bases, vocabulary: Vocabulary) -> None:
        self._gaps, self._starts = Gaps(bases, vocabulary.common), _starts_of(vocabulary.prefixes)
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
            if len(self) >= 1 << 17:
                self.clear()
            self[gap] = packed
        return packed

    def _packed(self, gap: str, *, is_last: bool) -> bytes:
        *stretches, rest = [gap[at : at + _MOST_GAP_UNITS] for at in range(0, len(gap), _MOST_GAP_UNITS)] or [""]
        ending = self._spell_last(rest) if is_last else self._spell(rest, is_last=False)
        return b"".join([*map(self._spell_last, stretches), ending])

    def _spell(self, gap: str, *, is_last: bool) -> bytes:
        positions = self._gaps.spell(gap, self._starts, is_last=is_last)
        ids = [self._first_ids[prefix] + self._gaps.units.get(code, _AWAITS_UNIT) for prefix, code in positions]
        return np.array(ids, PACKED_ID).tobytes()


def learn_compound(matches: Counter[str], passages: Sequence[str], codec: Codec, vocab_size: int) -> Vocabulary:
    """Return bases from the counts of the split's matches, and prefixes from `passages`."""
    free = vocab_size - FIRST_TEXT_ID - len(CASES) - 1
    num_prefixes = min(round(codec.prefixes * vocab_size), int(0.9 * free), MAX_IDS // (len(CASES) + 1) // vocab_size)
    pieces = count_pieces(matches)
    alphabet, merges = learn_units(pieces, codec, FIRST_TEXT_ID + free - num_prefixes)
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
    prefixes = [gaps.text_of(gap) for gap in most_frequent(counts, size)]
    for _ in range(_ROUNDS):
        starts = _starts_of(prefixes)
        savings: Counter[str] = Counter()
        for gap, count in counts.items():
            positions = gaps.spell(gap, starts, is_last=False)
            joined = [left + gaps.text_of(code) + right for (left, code), (right, _) in pairwise(positions)]
            for prefix in [*(prefix for prefix, _ in positions), *joined]:
                savings[prefix] += count * (0 < len(prefix) <= _MOST_PREFIX_CHARS)
        prefixes = most_frequent(+savings, size)
    return tuple(prefixes)
