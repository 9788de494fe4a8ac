"""Choose an arm's learning rate from its trials.

The choice follows from the files of the trials alone, so every job that looks comes to the same one.
"""

import math
from dataclasses import dataclass

from fz.errors import FzError
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import read_json
from fz.study.plan import StudyRun
from fz.study.records import DIVERGED, run_state

MAX_EXTENSIONS = 2


@dataclass(frozen=True)
class Tuning:
    """The bits per byte at each rate tried, infinite where training diverged, and the trials that must come next."""

    scores: dict[float, float]
    pending: list[StudyRun]

    @property
    def best(self) -> float | None:
        """The chosen rate. There is none while a trial is pending, or if all diverged."""
        if self.pending or math.isinf(min(self.scores.values())):
            return None
        return _best_rate(self.scores)

    @property
    def is_at_an_end(self) -> bool:
        """Whether the chosen rate is the lowest or the highest tried, so that a better one may lie beyond."""
        return self.best in (min(self.scores), max(self.scores)) if self.scores else False


def read_tuning(run: StudyRun) -> Tuning:
    """Return how far the tuning of a run's arm has come."""
    scores: dict[float, float] = {}
    rates = list(run.condition.rates)
    texts: set[str] = set()
    for _ in range(1 + MAX_EXTENSIONS):
        found = {rate: _score(run.trial(rate), texts) for rate in rates}
        if len(texts) > 1:
            raise FzError(
                f"The trials in {run.folder.parent} were not scored on the same text by the same rules. "
                "Delete their rate-* folders, and the study tries them again."
            )
        scores |= {rate: score for rate, score in found.items() if score is not None}
        if pending := [run.trial(rate) for rate, score in found.items() if score is None]:
            return Tuning(scores, pending)
        rates = _beyond_the_best(scores)
    return Tuning(scores, [])


def _best_rate(scores: dict[float, float]) -> float:
    """Return the rate with the least score, and of equals the lowest."""
    return min(sorted(scores), key=scores.__getitem__)


def _beyond_the_best(scores: dict[float, float]) -> list[float]:
    """Return the next rate past the best, by the factor of the last step, or none if the best is not at an end."""
    rates, best = sorted(scores), _best_rate(scores)
    if best not in (rates[0], rates[-1]):
        return []
    neighbour = rates[1] if best == rates[0] else rates[-2]
    factor = best / neighbour
    return [float(f"{best * factor:g}")]


def _score(trial: StudyRun, texts: set[str]) -> float | None:
    """Return a trial's score if it has one, and add what it was scored on to `texts`."""
    state, _ = run_state(trial)
    if state != "finished":
        return math.inf if state == DIVERGED else None
    path = RunFiles(trial.folder).evaluation
    evaluation = read_json(path, "evaluation")
    score = evaluation.get("bits_per_byte")
    if evaluation.get("split") != "tuning" or not isinstance(score, int | float) or not math.isfinite(score):
        raise FzError(f"{path} holds no score on the tuning text. Delete {trial.folder}, and the study tries it again.")
    texts.add(f"{evaluation.get('scoring_version')} {evaluation.get('text_digest')}")
    return score
