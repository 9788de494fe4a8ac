"""Choose an arm's vocabulary, and then its learning rate at that size, from its trials.

The choice follows from the files of the trials alone, so every job that looks comes to the same one.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fz.codec.codec import Codec
from fz.errors import FzError
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import read_json
from fz.study.plan import StudyRun
from fz.study.records import DIVERGED, run_state
from fz.tokenizers.vocabulary import smallest_vocab_size

MAX_EXTENSIONS = 2


@dataclass(frozen=True)
class Search:
    """The bits per byte at each value tried, infinite where training diverged, and the trials that must come next.

    It `is_exhausted` if the best size is one that the text's merges did not fill.
    """

    scores: dict[float, float] = field(default_factory=dict)
    pending: list[StudyRun] = field(default_factory=list)
    is_exhausted: bool = False

    @property
    def best(self) -> float | None:
        """The chosen value. There is none while a trial is pending, or if all diverged."""
        return None if self.pending or math.isinf(min(self.scores.values(), default=math.inf)) else _best(self.scores)

    @property
    def is_at_an_end(self) -> bool:
        """Whether the chosen value is the lowest or the highest tried, so that a better one may lie beyond."""
        return len(self.scores) > 1 and self.best in (min(self.scores), max(self.scores)) and not self.is_exhausted


@dataclass(frozen=True)
class Tuning:
    """An arm's search over sizes, which is empty if its vocabulary is fixed, and over rates."""

    sizes: Search
    rates: Search

    @property
    def pending(self) -> list[StudyRun]:
        """The trials that must come next."""
        return self.sizes.pending or self.rates.pending

    @property
    def size(self) -> int | None:
        """The chosen size. If training diverged at each, the rate is sought at the smallest."""
        return int(_best(self.sizes.scores)) if self.sizes.scores and not self.sizes.pending else None


def read_tuning(run: StudyRun) -> Tuning:
    """Return how far the tuning of a run's arm has come."""
    texts: set[str] = set()
    first_rate, tuning = run.first_trials[0].learning_rate or 0.0, Tuning(Search(), Search())
    if run.sizes and run.arm.codec:
        sizes = _search(run.sizes, lambda size: run.trial(first_rate, round(size)), texts, run.arm.codec)
        tuning = Tuning(sizes, Search())
    if not tuning.pending:
        trial = partial(run.trial, vocab_size=tuning.size)
        tuning = Tuning(tuning.sizes, _search(run.condition.rates or [first_rate], trial, texts))
    if len(texts) > 1:
        raise FzError(
            f"The trials in {run.folder.parent} were not scored on the same text by the same rules. "
            "Delete their rate-* folders, and the study tries them again."
        )
    return tuning


def _search(
    values: Iterable[float], trial: Callable[[float], StudyRun], texts: set[str], sizes_of: Codec | None = None
) -> Search:
    """Go past the end at which the best value lies, by the factor of the last step."""
    scores: dict[float, float] = {}
    for _ in range(1 + MAX_EXTENSIONS):
        found = {value: _score(trial(value), texts) for value in values}
        scores |= {value: score for value, score in found.items() if score is not None}
        if pending := [trial(value) for value, score in found.items() if score is None]:
            return Search(scores, pending)
        tried, best = sorted(scores), _best(scores)
        if len(tried) < 2 or best not in (tried[0], tried[-1]):
            break
        if sizes_of and best == tried[-1] and _evaluation(trial(best)).get("vocab_size", best) < best:
            return Search(scores, is_exhausted=True)
        beyond = best * (best / (tried[1] if best == tried[0] else tried[-2]))
        if sizes_of and (beyond < smallest_vocab_size(sizes_of) or math.isinf(scores[best])):
            break
        values = [round(beyond) if sizes_of else float(f"{beyond:g}")]
    return Search(scores)


def _best(scores: dict[float, float]) -> float:
    """Return the value with the least score, and of equals the lowest."""
    return min(sorted(scores), key=scores.__getitem__)


def _evaluation(trial: StudyRun) -> dict[str, Any]:
    return read_json(RunFiles(trial.folder).evaluation, "evaluation")


def _score(trial: StudyRun, texts: set[str]) -> float | None:
    """Return a trial's score if it has one, and add what it was scored on to `texts`."""
    state, _ = run_state(trial)
    if state != "finished":
        return math.inf if state == DIVERGED else None
    evaluation = _evaluation(trial)
    score = evaluation.get("bits_per_byte")
    if evaluation.get("split") != "tuning" or not isinstance(score, int | float) or not math.isfinite(score):
        raise FzError(f"{trial.folder} holds no score on the tuning text. Delete it, and the study tries it again.")
    texts.add(f"{evaluation.get('scoring_version')} {evaluation.get('text_digest')}")
    return score
