"""How a difference changes with compute, and how much compute an arm needs to reach its control's score.

The learning rate falls to zero over a run. A point partway along a curve is therefore worse than a run planned to
end there, so a curve gives an upper bound and no more, and it cannot be extended past its end. Only finished runs at
several scales give an estimate.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from fz.study.results import PRIMARY, Result
from fz.study.statistics import ALPHA
from fz.study.verdicts import BETTER, NO_VERDICT, WORSE, Comparison

SHRINKS, GROWS, REVERSES, UNCLEAR = "shrinks", "grows", "changes sign", "unclear"


class ComputeRatio(NamedTuple):
    """The arm's compute as a multiple of the control's. It is an estimate, or else an upper bound."""

    ratio: float
    is_bound: bool


def compute_to_match(comparison: Comparison, all_scales: Sequence[Comparison]) -> ComputeRatio | None:
    """Return what the arm needs to reach the control's final score, or None if the runs do not show it.

    `all_scales` are the comparisons of the same two arms on the same source.
    """
    control_flops, target = comparison.control.mean("flops"), comparison.control.mean(PRIMARY.key)
    if comparison.verdict not in (BETTER, WORSE) or not control_flops or target is None:
        return None
    text = comparison.control.results[0].evaluation.get("text_digest")
    sides = [other.arm for other in all_scales if other.verdict != NO_VERDICT]
    alike = [side for side in sides if side.results[0].evaluation.get("text_digest") == text]
    ends = [(side.mean("flops"), side.mean(PRIMARY.key)) for side in alike]
    if flops := _between_scales(sorted((f, score) for f, score in ends if f and score), target):
        return ComputeRatio(flops / control_flops, is_bound=False)
    flops = _along_curves(comparison) if comparison.verdict == BETTER else None
    if flops is None or math.isclose(flops, control_flops, rel_tol=0.01):  # the verdict has said that much
        return None
    return ComputeRatio(flops / control_flops, is_bound=True)


def _between_scales(ends: list[tuple[float, float]], target: float) -> float | None:
    """Return the compute at which the line between two scales, against the logarithm of compute, meets `target`."""
    for (less, worse), (more, better) in pairwise(ends):
        if worse >= target >= better and worse > better:
            share = (worse - target) / (worse - better)
            return less * math.pow(more / less, share)
    return None


def _along_curves(comparison: Comparison) -> float | None:
    # The control's score is read off its curves too, since a run that was scored again has its curve on other text.
    if not all(result.curve for result in comparison.control.results):
        return None
    target = statistics.mean(result.curve[-1].bits_per_byte for result in comparison.control.results)
    crossings = [_crossing(result, target) for result in comparison.arm.results]
    known = [flops for flops in crossings if flops]
    return statistics.mean(known) if len(known) == len(crossings) else None


def _crossing(result: Result, target: float) -> float | None:
    """Return the compute at the first validation from which a run stays at `target` or below."""
    step = None
    for point in reversed(result.curve):
        if point.bits_per_byte > target:
            break
        step = point.step
    flops, steps = result.values.get("flops"), result.values.get("steps")
    return flops * step / steps if step and flops and steps else None  # each step costs the same


@dataclass(frozen=True)
class Trend:
    """The comparisons of two arms on one source, by rising compute, and how the last differs from the first.

    `shift_pct` is the change at the largest scale minus that at the smallest, give or take `half_width_pct`.
    """

    comparisons: Sequence[Comparison]
    shift_pct: float
    half_width_pct: float
    verdict: str


def find_trends(primary: Sequence[Comparison]) -> list[Trend]:
    """Return a trend for each source and pair of arms that has an interval at two or more amounts of compute."""
    series: dict[tuple[str, str, str], list[Comparison]] = {}
    for comparison in primary:
        if comparison.uncertainty and compute_of(comparison):
            key = comparison.condition.source, comparison.arm.name, comparison.control.name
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
    half_width = math.hypot(*(end.in_pct(end.uncertainty.half_width(risk)) for end in ends if end.uncertainty))
    if abs(last - first) <= half_width:
        verdict = UNCLEAR
    elif first * last < 0 and all(map(_excludes_zero, ends)):
        verdict = REVERSES
    else:
        verdict = SHRINKS if abs(last) < abs(first) else GROWS
    return Trend(comparisons, last - first, half_width, verdict)


def _excludes_zero(comparison: Comparison) -> bool:
    low, high = comparison.interval or (0.0, 0.0)
    return low > 0 or high < 0
