"""How much compute an arm needs to reach its control's score, as far as the runs can tell.

The learning rate falls to zero over a run. A point partway along a curve is therefore worse than a run planned to
end there, so a curve gives an upper bound and no more, and it cannot be extended past its end. Only finished runs at
several scales give an estimate.
"""

import math
import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from fz.study.verdicts.comparison import BETTER, NO_VERDICT, WORSE, Comparison
from fz.study.verdicts.measures import PRIMARY
from fz.study.verdicts.results import Result


class Reach(NamedTuple):
    """The arm's compute as a multiple of the control's. It is an estimate, or else an upper bound."""

    ratio: float
    is_bound: bool


def compute_to_match(comparison: Comparison, all_scales: Sequence[Comparison]) -> Reach | None:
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
        return Reach(flops / control_flops, is_bound=False)
    flops = _along_curves(comparison) if comparison.verdict == BETTER else None
    if flops is None or math.isclose(flops, control_flops, rel_tol=0.01):  # the verdict has said that much
        return None
    return Reach(flops / control_flops, is_bound=True)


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
