"""Tell whether the difference between two arms shrinks as compute grows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fz.study.verdicts.comparison import Comparison
from fz.study.verdicts.significance import ALPHA

SHRINKS, GROWS, REVERSES, UNCLEAR = "shrinks", "grows", "changes sign", "unclear"


@dataclass(frozen=True)
class Trend:
    """The comparisons of two arms on one source, by rising compute, and how the last differs from the first.

    `shift_pct` is the change at the largest scale minus that at the smallest, give or take `reach_pct`.
    """

    comparisons: Sequence[Comparison]
    shift_pct: float
    reach_pct: float
    verdict: str


def find_trends(primary: Sequence[Comparison]) -> list[Trend]:
    """Return a trend for each source and pair of arms that has an interval at two or more amounts of compute."""
    series: dict[tuple[str, str, str], list[Comparison]] = {}
    for comparison in primary:
        if comparison.uncertainty and compute_of(comparison):
            key = comparison.contest.source, comparison.arm.name, comparison.control.name
            series.setdefault(key, []).append(comparison)
    ordered = [sorted(comparisons, key=compute_of) for comparisons in series.values()]
    spanning = [found for found in ordered if compute_of(found[-1]) > 1.1 * compute_of(found[0])]
    return [_trend(comparisons, ALPHA / len(spanning)) for comparisons in spanning]


def compute_of(comparison: Comparison) -> float:
    """Return the mean FLOPs of the control's runs, or 0 if they did not record them."""
    return comparison.control.mean("flops") or 0.0


def _trend(comparisons: list[Comparison], risk: float) -> Trend:
    ends = comparisons[0], comparisons[-1]
    first, last = (end.in_pct(end.difference or 0.0) for end in ends)
    # The scales share seeds and text. Treating them as independent can only widen the interval.
    reach = math.hypot(*(end.in_pct(end.uncertainty.reach(risk)) for end in ends if end.uncertainty))
    if abs(last - first) <= reach:
        verdict = UNCLEAR
    elif first * last < 0 and all(map(_excludes_zero, ends)):
        verdict = REVERSES
    else:
        verdict = SHRINKS if abs(last) < abs(first) else GROWS
    return Trend(comparisons, last - first, reach, verdict)


def _excludes_zero(comparison: Comparison) -> bool:
    low, high = comparison.interval or (0.0, 0.0)
    return low > 0 or high < 0
