"""Find the operators that do not pay on a training text, by trying small tokenizers with and without them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from fz.codec.codec import Codec, parts_of
from fz.codec.instructions import OPERATORS
from fz.codec.learning.merges import learn_merges
from fz.codec.stages.first import FirstStage
from fz.codec.vocabulary import FIRST_TEXT_ID, codec_chars, without_flags

_FAMILIES = ("capitalize", "serialize", "repeat")
_TEXT_DIVISOR = 16  # a trial learns from this part of the text,
_SIZE_DIVISOR = 4  # with this part of the entries
_MOST_PIECES, _FEWEST_PIECES = 100_000, 5_000
_LEAST_USE = 0.005  # a family that changes fewer of the pieces than this cannot show that it pays
_LEAST_SAVING = 0.002  # of the tokens; less may be chance


def unprofitable_flags(matches: Counter[str], codec: Codec, vocab_size: int) -> tuple[str, ...]:
    """Return the families of operators that, added alone to `word_case`, save no tokens on a second sample."""
    families = tuple(flag for flag in _FAMILIES if getattr(codec, flag))
    learned, unseen = _draw_two(matches)
    fixed_size = FIRST_TEXT_ID + len(codec_chars(codec))
    trial_size = fixed_size + (vocab_size - fixed_size) // _SIZE_DIVISOR
    scaled = replace(codec, fuse_top=-(-codec.fuse_top // _SIZE_DIVISOR))
    bare = without_flags(scaled, families)
    uses = _count_uses(unseen, codec)

    @cache
    def count_tokens(trial: Codec) -> int:
        stage = FirstStage(trial, learn_merges(learned, trial, trial_size))
        return sum(count * stage.count_tokens(match) for match, count in unseen.items())

    def pays(flag: str) -> bool:
        trial = without_flags(scaled, tuple(other for other in families if other != flag))
        is_used = uses[flag] > _LEAST_USE * unseen.total()
        return is_used and count_tokens(trial) < (1 - _LEAST_SAVING) * count_tokens(bare)

    return tuple(flag for flag in families if not pays(flag))


def _count_uses(matches: Counter[str], codec: Codec) -> Counter[str | None]:
    """Return, for each flag, how many pieces take one of its operators."""
    uses: Counter[str | None] = Counter()
    for match, count in matches.items():
        for _, parts in parts_of(codec, match):
            for flag in {OPERATORS[instruction[0]].flag for instruction in parts[:-1]}:
                uses[flag] += count
    return uses


def _draw_two(matches: Counter[str]) -> Iterator[Counter[str]]:
    """Yield two random samples of the occurrences. `RandomState` gives the same ones in every version of NumPy."""
    ordered = sorted(matches)
    ends = np.cumsum([matches[match] for match in ordered])
    size = min(max(matches.total() // _TEXT_DIVISOR, _FEWEST_PIECES), _MOST_PIECES)
    for seed in range(2):
        occurrences = np.sort(np.random.RandomState(seed).randint(ends[-1], size=size, dtype=np.int64))
        yield Counter(map(ordered.__getitem__, ends.searchsorted(occurrences, side="right").tolist()))
