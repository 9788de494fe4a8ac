"""How far chance can move a difference between two arms, and Holm's correction.

Chance has two sources, the seeds and the text. Each gives an interval with its own degrees of freedom, and their
half-widths add in squares. A bootstrap over three seeds would be far too narrow, and so would one pooled
(Satterthwaite) interval whenever the three happen to agree.
"""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

ALPHA = 0.05
_SMALLEST_P = 1e-12
_ROUNDING = 1e-12  # a spread below this share of the values would make any difference look certain


@dataclass(frozen=True)
class Summary:
    """The mean and the sample standard deviation of `count` values. One value has no deviation."""

    mean: float
    std: float | None
    count: int


class Spread(NamedTuple):
    """A standard error, and the degrees of freedom with which it is known."""

    error: float
    freedom: float

    def half_width(self, risk: float) -> float:
        """Return the half-width of Student's interval that misses with probability `risk`."""
        return -float(special.stdtrit(self.freedom, risk / 2)) * self.error


@dataclass(frozen=True)
class Uncertainty:
    """The spread of a difference between seeds, in each of the ways that it was measured, and between documents."""

    seeds: tuple[Spread, ...]
    text: Spread | None = None

    def half_width(self, risk: float) -> float:
        """Return the half-width of the interval that misses with probability `risk` at most."""
        shared_risk = risk / len(self.seeds)  # the price of taking the narrowest
        from_seeds = min(spread.half_width(shared_risk) for spread in self.seeds)
        return math.hypot(from_seeds, self.text.half_width(risk) if self.text else 0.0)

    def p_value(self, difference: float) -> float:
        """Return the least risk at which the interval around `difference` excludes zero."""

        def excess(log_risk: float) -> float:
            return self.half_width(math.exp(log_risk)) - abs(difference)

        lowest = math.log(_SMALLEST_P)
        if excess(0.0) >= 0:
            return 1.0
        if excess(lowest) <= 0:
            return _SMALLEST_P
        return math.exp(optimize.brentq(excess, lowest, 0.0))


def summarize(values: Sequence[float]) -> Summary:
    """Return the summary of at least one value. Equal values have a deviation of exactly zero."""
    std = statistics.stdev(values) if len(values) > 1 else None
    return Summary(statistics.mean(values), std, len(values))


def unpaired_spread(sample: Sequence[float], reference: Sequence[float]) -> Spread | None:
    """Return Welch's spread of a difference of means, or None if neither side varies.

    It does not assume equal variances, and across seeds they are far from equal: the paper's baseline varies 65
    times as much as its codec in character perplexity on code.
    """
    error = math.hypot(_standard_error(sample), _standard_error(reference))
    if _is_rounding(error, [*sample, *reference]):
        return None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # one side may be constant
        return Spread(error, float(stats.ttest_ind(sample, reference, equal_var=False).df))


def paired_spread(sample: Sequence[float], reference: Sequence[float]) -> Spread | None:
    """Return the spread of the mean difference between runs of the same seed, or None if it does not vary."""
    error = _standard_error(np.subtract(sample, reference))
    return None if _is_rounding(error, [*sample, *reference]) else Spread(error, len(sample) - 1)


def holm(p_values: Sequence[float]) -> list[float]:
    """Return the p-values of one family of tests, in the order given, corrected by Holm's method."""
    corrected = [1.0] * len(p_values)
    floor = 0.0
    for rank, index in enumerate(_ascending(p_values)):
        floor = max(floor, min(1.0, (len(p_values) - rank) * p_values[index]))
        corrected[index] = floor
    return corrected


def holm_risks(p_values: Sequence[float]) -> list[float]:
    """Return the risk at which Holm's method judged each test.

    An interval at that risk covers at least 95%, and excludes zero exactly if the corrected test finds a difference.
    """
    risks = [ALPHA] * len(p_values)
    undecided = len(p_values)
    for index in _ascending(p_values):
        risks[index] = ALPHA / undecided
        if p_values[index] <= risks[index]:
            undecided -= 1
    return risks


def _ascending(values: Sequence[float]) -> list[int]:
    return sorted(range(len(values)), key=values.__getitem__)


def _standard_error(values: Sequence[float] | np.ndarray) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def _is_rounding(error: float, values: Sequence[float]) -> bool:
    return error <= _ROUNDING * max(map(abs, values))
