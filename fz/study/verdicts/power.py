"""Estimate what it would take to settle a comparison that has come to nothing."""

import math
from dataclasses import replace

from scipy.special import ndtri

from fz.study.verdicts.comparison import LEVEL, Comparison
from fz.study.verdicts.significance import Spread

MOST_SEEDS = 100
_POWER = 0.8


def seeds_needed(comparison: Comparison) -> int | None:
    """Return how many seeds would give a verdict four times in five, if the difference and the spreads are as found.

    The verdict aimed at is the nearer one: a difference, or equivalence. None means that `MOST_SEEDS` would not do,
    or that the comparison is settled.
    """
    now, difference = comparison.uncertainty, comparison.difference
    if comparison.verdict != LEVEL or now is None or difference is None:
        return None
    count = min(len(comparison.arm.results), len(comparison.control.results))
    for more in range(count + 1, MOST_SEEDS + 1):
        spreads = [Spread(s.error * math.sqrt(count / more), s.freedom * (more - 1) / (count - 1)) for s in now.seeds]
        reach = replace(now, seeds=tuple(spreads)).reach(comparison.risk)
        luck = float(ndtri(_POWER)) * min(spread.error for spread in spreads)
        if reach + luck <= _room(comparison):
            return more
    return None


def is_limited_by_text(comparison: Comparison) -> bool:
    """Tell whether the spread between documents alone rules out a verdict, however many seeds there are."""
    text = comparison.uncertainty.text if comparison.uncertainty else None
    return text is not None and text.reach(comparison.risk) >= _room(comparison)


def _room(comparison: Comparison) -> float:
    """Return the widest half-interval that would give a verdict."""
    size = abs(comparison.difference or 0.0)
    return max(size, comparison.margin - size)
