"""Estimate how long the rest of a study will take."""

import statistics
from collections import defaultdict

from fz.quantities import duration
from fz.study.plan.study import Study, StudyRun
from fz.study.running.tuning import read_tuning


class Forecast:
    """Learns from the wall-clock time of the runs that this job trains from start to end."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._timed: list[tuple[StudyRun, float]] = []

    def add(self, run: StudyRun, seconds: float) -> None:
        """Take note that the whole of `run` took `seconds`."""
        self._timed.append((run, seconds))

    def sentence(self) -> str | None:
        """Say how long one job needs for the runs that are known to be left, if any are."""
        left = [run for run in self._study.runs if not run.finished]
        trials = [trial for run in self._study.first_runs if run.contest.rates for trial in read_tuning(run).pending]
        if not left or not self._timed:
            return None
        seconds = sum(map(self._expected_seconds, left + trials))
        more = ", and more if a best learning rate lies at an end of the list" if trials else ""
        return f"Expected time: about {duration(seconds)} for the {len(left + trials)} run(s) left{more}."

    def _expected_seconds(self, run: StudyRun) -> float:
        """Return the mean time of the timed runs that are most like `run`, in proportion to the budgets."""
        by_likeness = defaultdict(list)
        for other, seconds in self._timed:
            budget, other_budget = run.contest.budget, other.contest.budget
            factor = budget.amount / other_budget.amount if budget.unit == other_budget.unit else 1
            likeness = (other.contest.scale == run.contest.scale, other.is_trial == run.is_trial)
            by_likeness[likeness].append(seconds * factor)
        return statistics.mean(by_likeness[max(by_likeness)])
