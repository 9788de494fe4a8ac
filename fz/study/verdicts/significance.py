"""Welch's t-test and Holm's correction.

Welch's test does not assume equal variances, and across seeds they are far from equal: the paper's
baseline varies 65 times as much as its codec in character perplexity on code.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import stdtr, stdtrit

ALPHA = 0.05


@dataclass(frozen=True)
class Summary:
    """The mean and the sample standard deviation of `count` values. One value has no deviation."""

    mean: float
    std: float | None
    count: int


@dataclass(frozen=True)
class Welch:
    """The 95% interval of a difference of means, and the two-sided p-value of its being zero."""

    low: float
    high: float
    p: float


def summarize(values: Sequence[float]) -> Summary:
    """Return the summary of at least one value. Equal values have a deviation of exactly zero."""
    std = statistics.stdev(values) if len(values) > 1 else None
    return Summary(statistics.mean(values), std, len(values))


def welch(sample: Summary, reference: Summary) -> Welch | None:
    """Test `sample` minus `reference`. Return None if a side has one value, or neither has any spread."""
    if sample.std is None or reference.std is None:
        return None
    errors = sample.std / math.sqrt(sample.count), reference.std / math.sqrt(reference.count)
    error = math.hypot(*errors)
    # A spread that is only rounding would make any difference look certain.
    if error <= 1e-12 * max(abs(sample.mean), abs(reference.mean)):
        return None
    freedom = 1 / ((errors[0] / error) ** 4 / (sample.count - 1) + (errors[1] / error) ** 4 / (reference.count - 1))
    difference = sample.mean - reference.mean
    margin = float(stdtrit(freedom, 1 - ALPHA / 2)) * error
    p = 2 * float(stdtr(freedom, -abs(difference) / error))
    return Welch(difference - margin, difference + margin, p)


def holm(p_values: Sequence[float]) -> list[float]:
    """Return the p-values of one family of tests, in the order given, corrected by Holm's method."""
    corrected = [1.0] * len(p_values)
    floor = 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        floor = max(floor, min(1.0, (len(p_values) - rank) * p_values[index]))
        corrected[index] = floor
    return corrected
