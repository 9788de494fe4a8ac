"""Compare an arm with its control, and decide what the seeds and the text allow one to say.

There are three families of tests, each corrected as a whole by Holm's method. The primary family is one figure, by
default bits per byte, for every comparison in every condition, and it alone gives the study's verdict. The second is
the other figures of tasks. The third is every metric of generation that has a better side and is blind to the length
of tokens.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from fz.eval.results import Figure
from fz.eval.statistics import clustered_error, ratio_error
from fz.study.plan import Condition
from fz.study.results import OF_GENERATION, PRIMARY, Result
from fz.study.statistics import (
    ALPHA,
    Spread,
    Summary,
    Uncertainty,
    holm,
    holm_risks,
    paired_spread,
    summarize,
    unpaired_spread,
)

BETTER, WORSE, EQUIVALENT, LEVEL, NO_VERDICT = "better", "worse", "equivalent", "not distinguishable", "none"
MOST_SEEDS = 100
_POWER = 0.8


@dataclass(frozen=True)
class Side:
    """An arm's finished runs in one condition."""

    name: str
    results: Sequence[Result]

    def values(self, key: str) -> list[float]:
        """Return one figure of each run that has it."""
        return [result.values[key] for result in self.results if key in result.values]

    def summary(self, key: str) -> Summary | None:
        """Return the summary of one figure over the runs that have it."""
        values = self.values(key)
        return summarize(values) if values else None

    def mean(self, key: str) -> float | None:
        """Return the mean of one figure over the runs that have it."""
        values = self.values(key)
        return statistics.mean(values) if values else None


@dataclass(frozen=True)
class Comparison:
    """An arm against a control, in one metric. It has an `uncertainty`, or else an `obstacle` that says why not.

    `difference` is the arm's mean minus the control's, and one within `margin` counts as none. The interval misses
    with probability `risk`.
    """

    condition: Condition
    arm: Side
    control: Side
    measure: Figure
    difference: float | None = None
    uncertainty: Uncertainty | None = None
    obstacle: str = ""
    margin: float = 0.0
    corrected_p: float = 1.0
    risk: float = ALPHA

    @property
    def interval(self) -> tuple[float, float] | None:
        """The ends of the difference's interval."""
        if self.uncertainty is None or self.difference is None:
            return None
        half_width = self.uncertainty.half_width(self.risk)
        most = 100 if self.measure.is_share else math.inf
        return max(self.difference - half_width, -most), min(self.difference + half_width, most)

    @property
    def verdict(self) -> str:
        """`better`, `worse`, `equivalent`, `not distinguishable` or `none`. It follows from the interval."""
        if self.interval is None:
            return NO_VERDICT
        low, high = self.interval
        if -self.margin <= low and high <= self.margin:
            return EQUIVALENT
        if low <= 0 <= high:
            return LEVEL
        return BETTER if (high < 0) == (self.measure.better == "lower") else WORSE

    def in_pct(self, amount: float) -> float:
        """Return an amount of this metric as a percentage of the control's mean or, if that is 0, as it is."""
        return 100 * amount / (abs(self.control.mean(self.measure.key) or 0) or 100)


def compare_sides(
    condition: Condition, arm: Side, control: Side, measure: Figure, *, obstacle: str = "", margin_pct: float = 0.0
) -> Comparison:
    """Return a comparison as if it were the only one. A given `obstacle` rules out a verdict."""
    comparison = Comparison(condition, arm, control, measure)
    mean, control_mean = arm.mean(measure.key), control.mean(measure.key)
    if mean is None or control_mean is None:
        lacking = arm if mean is None else control
        return replace(comparison, obstacle=obstacle or f"no finished run of {lacking.name} has this score")
    comparison = replace(comparison, difference=mean - control_mean, margin=control_mean * margin_pct / 100)
    if obstacle := obstacle or _obstacle(arm, control, measure):
        return replace(comparison, obstacle=obstacle)
    unpaired = unpaired_spread(arm.values(measure.key), control.values(measure.key))
    has_items = all(measure.key in result.items for result in [*arm.results, *control.results])
    of_items = _over_items(arm, control, measure) if has_items else None
    if of_items and (unpaired or of_items.error):  # an accuracy may well be the same for each seed
        seeds = _over_seeds(arm, control, measure, unpaired or Spread(0.0, 1))
        return replace(comparison, uncertainty=Uncertainty(seeds, of_items))
    if unpaired is None:
        same = math.isclose(mean, control_mean)
        return replace(
            comparison, obstacle="the same in every run" if same else "no spread between seeds to test against"
        )
    if measure is PRIMARY and _share_documents(arm, control):
        return replace(comparison, uncertainty=_over_seeds_and_text(arm, control, unpaired, control_mean))
    return replace(comparison, uncertainty=Uncertainty((unpaired,)))


def corrected(family: Sequence[Comparison]) -> list[Comparison]:
    """Return the comparisons of one family, each with the allowance that it makes for the others."""
    p_values = {
        index: comparison.uncertainty.p_value(comparison.difference)
        for index, comparison in enumerate(family)
        if comparison.uncertainty and comparison.difference is not None
    }
    listed = list(p_values.values())
    comparisons = list(family)
    for index, p, risk in zip(p_values, holm(listed), holm_risks(listed), strict=True):
        comparisons[index] = replace(family[index], corrected_p=p, risk=risk)
    return comparisons


def _obstacle(arm: Side, control: Side, measure: Figure) -> str:
    if measure.better is None:
        return measure.untested
    results = [*arm.results, *control.results]
    scored = [result for result in results if measure.key in result.values]
    if measure in OF_GENERATION and not all(measure.key in result.length_independent for result in scored):
        return "a limit in tokens ended the generations, where evaluation.max_new_chars should have"
    if task := measure.key.rpartition("/")[0]:
        if len(scored) < len(results):
            return "some runs lack this task: add --rescore"
        if len({result.evaluation["tasks"][task].get("items_digest") for result in scored}) > 1:
            return "the runs were not given the same items: add --rescore"
    if min(len(arm.values(measure.key)), len(control.values(measure.key))) < 2:
        return "one seed is too few"
    return ""


def _share_documents(arm: Side, control: Side) -> bool:
    documents = arm.results[0].losses.keys()
    return bool(documents) and all(result.losses.keys() == documents for result in [*arm.results, *control.results])


def _over_seeds(arm: Side, control: Side, measure: Figure, unpaired: Spread) -> tuple[Spread, ...]:
    # A seed decides which text a run reads. Where that moves both arms alike, pairing removes it; where it does not,
    # pairing only halves the degrees of freedom. Which it is cannot be known beforehand, so both are kept.
    if [result.run.seed for result in arm.results] != [result.run.seed for result in control.results]:
        return (unpaired,)
    paired = paired_spread(arm.values(measure.key), control.values(measure.key))
    return (unpaired, paired) if paired else (unpaired,)


def _over_items(arm: Side, control: Side, measure: Figure) -> Spread | None:
    """Return the spread of the mean difference between two arms' values on the same items, by their clusters."""
    own, other = (np.mean([result.items[measure.key] for result in side.results], 0) for side in (arm, control))
    clusters = arm.results[0].items.get(f"{measure.key.rpartition('/')[0]}/cluster", np.arange(len(own)))
    return Spread(*found) if (found := clustered_error(own - other, clusters)) else None


def _over_seeds_and_text(arm: Side, control: Side, unpaired: Spread, control_mean: float) -> Uncertainty:
    documents = list(arm.results[0].losses)
    of_ratio = ratio_error(_mean_losses(arm, documents), _mean_losses(control, documents))
    text = Spread(of_ratio[0] * control_mean, of_ratio[1]) if of_ratio else None
    return Uncertainty(_over_seeds(arm, control, PRIMARY, unpaired), text)


def _mean_losses(side: Side, documents: list[str]) -> np.ndarray:
    return np.mean([[result.losses[document] for document in documents] for result in side.results], axis=0)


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
        half_width = replace(now, seeds=tuple(spreads)).half_width(comparison.risk)
        luck = float(ndtri(_POWER)) * min(spread.error for spread in spreads)
        if half_width + luck <= _room(comparison):
            return more
    return None


def is_limited_by_text(comparison: Comparison) -> bool:
    """Tell whether the spread between documents alone rules out a verdict, however many seeds there are."""
    text = comparison.uncertainty.text if comparison.uncertainty else None
    return text is not None and text.half_width(comparison.risk) >= _room(comparison)


def _room(comparison: Comparison) -> float:
    """Return the widest half-interval that would give a verdict."""
    size = abs(comparison.difference or 0.0)
    return max(size, comparison.margin - size)
