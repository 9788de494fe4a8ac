"""Find the operators that do not pay on a training text, by trying small tokenizers with and without them."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from fz.codec.codec import Codec, parts_of
from fz.codec.first_stage import FirstStage
from fz.codec.learning.merges import learn_merges
from fz.codec.vocabulary import FIRST_TEXT_ID, codec_chars, without_flags

_FAMILIES = ("capitalize", "serialize", "repeat")
_TEXT_DIVISOR = 16  # a trial learns from this part of the text,
_SIZE_DIVISOR = 4  # with this part of the entries
_MOST_PIECES, _FEWEST_PIECES = 100_000, 5_000
_LEAST_USE = 0.001  # a family that changes fewer of the pieces than this cannot show that it pays


def unprofitable_flags(matches: Counter[str], codec: Codec, vocab_size: int) -> tuple[str, ...]:
    """Return the families of operators that, added alone to `word_case`, give no fewer tokens on unseen pieces."""
    families = tuple(flag for flag in _FAMILIES if getattr(codec, flag))
    learned, unseen = _draw(matches, seed=0), _draw(matches, seed=1)
    fixed_size = FIRST_TEXT_ID + len(codec_chars(codec))
    trial_size = fixed_size + (vocab_size - fixed_size) // _SIZE_DIVISOR
    scaled = replace(codec, fuse_top=-(-codec.fuse_top // _SIZE_DIVISOR))
    bare = without_flags(scaled, families)
    bare_parts = {match: parts_of(bare, match) for match in unseen}

    @cache
    def count_tokens(trial: Codec) -> int:
        stage = FirstStage(trial, learn_merges(learned, trial, trial_size))
        return sum(count * stage.count_tokens(match) for match, count in unseen.items())

    def pays(flag: str) -> bool:
        trial = without_flags(scaled, tuple(other for other in families if other != flag))
        uses = sum(count for match, count in unseen.items() if parts_of(trial, match) != bare_parts[match])
        return uses > _LEAST_USE * unseen.total() and count_tokens(trial) < count_tokens(bare)

    return tuple(flag for flag in families if not pays(flag))


def _draw(matches: Counter[str], seed: int) -> Counter[str]:
    """Return a random sample of the occurrences. `RandomState` gives the same one in every version of NumPy."""
    ordered = sorted(matches)
    ends = np.cumsum([matches[match] for match in ordered])
    size = min(max(matches.total() // _TEXT_DIVISOR, _FEWEST_PIECES), _MOST_PIECES)
    occurrences = np.sort(np.random.RandomState(seed).randint(ends[-1], size=size, dtype=np.int64))
    return Counter(map(ordered.__getitem__, ends.searchsorted(occurrences, side="right").tolist()))
