"""Compare each codec with the baseline, and decide what the seeds allow one to say.

There are two families of tests, each corrected as a whole by Holm's method. The primary family is bits per
byte for every codec on every source, and it alone gives the study's verdict. The secondary family is every
other metric that has a better side, on every source and under both constraints.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from fz.study.verdicts.measures import MEASURES, PRIMARY, Measure
from fz.study.verdicts.significance import ALPHA, Summary, Welch, holm, summarize, welch

BASELINE = "baseline"
BETTER, WORSE, LEVEL, NO_VERDICT = "better", "worse", "not distinguishable", "no verdict"

# source -> codec -> the values of each finished run
Scores = Mapping[str, Mapping[str, Sequence[Mapping[str, float]]]]


@dataclass(frozen=True)
class Comparison:
    """One codec against the baseline, in one metric on one source. `obstacle` says why it is not tested."""

    source: str
    codec: str
    measure: Measure
    sample: Summary | None
    baseline: Summary | None
    test: Welch | None
    obstacle: str
    corrected_p: float | None = None

    @property
    def difference(self) -> float | None:
        """The codec's mean minus the baseline's."""
        return self.sample.mean - self.baseline.mean if self.sample and self.baseline else None

    @property
    def verdict(self) -> str:
        """`better`, `worse`, `not distinguishable` or `no verdict`."""
        if self.corrected_p is None or self.difference is None:
            return NO_VERDICT
        if self.corrected_p > ALPHA:
            return LEVEL
        return BETTER if (self.difference < 0) == (self.measure.better == "lower") else WORSE

    @property
    def lost_to_correction(self) -> bool:
        """Whether the interval excludes zero although the corrected test finds no difference."""
        return self.verdict == LEVEL and self.test is not None and self.test.p <= ALPHA


def summary_of(runs: Sequence[Mapping[str, float]], key: str) -> Summary | None:
    """Return the summary of one value over the runs that have it."""
    values = [run[key] for run in runs if key in run]
    return summarize(values) if values else None


def compare_codecs(scores: Scores, incomparable: Collection[str] = ()) -> list[Comparison]:
    """Return every comparison of a study. The sources in `incomparable` get no verdict."""
    comparisons = [
        _compare(source, codec, measure, codecs, source in incomparable)
        for source, codecs in scores.items()
        for measure in MEASURES
        if measure is PRIMARY or any(measure.key in run for runs in codecs.values() for run in runs)
        for codec in codecs
        if codec != BASELINE
    ]
    for primary in (True, False):
        family = {
            index: comparison.test.p
            for index, comparison in enumerate(comparisons)
            if comparison.test and not comparison.obstacle and (comparison.measure is PRIMARY) == primary
        }
        for index, p in zip(family, holm(list(family.values())), strict=True):
            comparisons[index] = replace(comparisons[index], corrected_p=p)
    return comparisons


def _compare(
    source: str, codec: str, measure: Measure, codecs: Mapping[str, Sequence[Mapping[str, float]]], incomparable: bool
) -> Comparison:
    sample = summary_of(codecs[codec], measure.key)
    baseline = summary_of(codecs.get(BASELINE, ()), measure.key)
    test = welch(sample, baseline) if sample and baseline and not incomparable else None
    if incomparable:
        obstacle = "the runs were not scored alike"
    elif BASELINE not in codecs:
        obstacle = f"the study has no {BASELINE}"
    elif not sample or not baseline:
        obstacle = f"no finished run of {BASELINE if sample else codec} has this score"
    elif measure.better is None:
        obstacle = measure.untested
    elif min(sample.count, baseline.count) < 2:
        obstacle = "one seed is too few"
    elif test is None:
        same = math.isclose(sample.mean, baseline.mean)
        obstacle = "the same in every run" if same else "no spread between seeds to test against"
    else:
        obstacle = ""
    return Comparison(source, codec, measure, sample, baseline, test, obstacle)
