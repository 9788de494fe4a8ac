"""What an evaluation found, and how it is stored. It loads no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fz.errors import FzError
from fz.migrate import EVALUATION_VERSION, current_evaluation
from fz.runtime.run_files import ITEMS, RunFiles
from fz.runtime.storage import read_json, write_json, write_text

SCORING_VERSION = 3  # raise it when the same weights and text come to get another score
PER_TOKEN = "not comparable across tokenizers"
_ALWAYS_THERE = ("intervals", "source", "split", "constraint", "num_documents", "num_chars", "num_prompts")


@dataclass(frozen=True)
class Figure:
    """One number that a task gives.

    Attributes:
        key: Its name in `evaluation.json`.
        label: Its name in a table.
        decimals: How many a table shows.
        better: The direction in which a study may call an arm better. A figure with none says why in `untested`.
        is_share: Each item scores from 0 to 1, and the figure is a percentage. Otherwise it is their mean.
    """

    key: str
    label: str
    decimals: int = 2
    better: Literal["lower", "higher"] | None = None
    untested: str = "neither direction is better"
    is_share: bool = False


ACCURACY = Figure("accuracy_pct", "Accuracy %", 1, "higher", is_share=True)
ACCURACY_NORM = Figure("accuracy_norm_pct", "Accuracy by bytes %", 1, "higher", is_share=True)
CHANCE = Figure("chance_pct", "Chance %", 1, untested="it is what a model gets that knows nothing", is_share=True)
ANSWER_BITS = Figure("answer_bits", "Bits of the right answer", 2, "lower")


@dataclass(frozen=True)
class Evaluation:
    """Figures by key, their 95% intervals, how they were made, and the text of the files behind them, by name.

    `span_rows` has the score of each evaluation span, so that a later evaluation of the same weights can be spared.
    """

    figures: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    span_rows: np.ndarray | None = None

    def __or__(self, other: "Evaluation") -> "Evaluation":
        tasks = self.facts.get("tasks", {}) | other.facts.get("tasks", {})
        return Evaluation(
            self.figures | other.figures,
            self.intervals | other.intervals,
            self.facts | other.facts | ({"tasks": tasks} if tasks else {}),
            {name: self.files.get(name, "") + other.files.get(name, "") for name in self.files | other.files},
            self.span_rows if other.span_rows is None else other.span_rows,
        )

    def record(self) -> dict[str, Any]:
        """Return the content of `evaluation.json`."""
        versions = {"format_version": EVALUATION_VERSION, "scoring_version": SCORING_VERSION}
        return {**versions, **self.figures, "intervals": self.intervals, **self.facts}

    def save(self, folder: Path) -> None:
        """Write the result files. `evaluation.json` comes last, so its presence vouches for all."""
        files = RunFiles(folder)
        for name, text in self.files.items():
            write_text(folder / name, text)
        if ITEMS not in self.files:  # an earlier evaluation may have had tasks
            files.items.unlink(missing_ok=True)
        write_json(files.evaluation, self.record())


def stored_figures(scores: Mapping[str, Any]) -> list[Figure]:
    """Return the figures of one entry of an evaluation's `tasks`."""
    return [Figure(**figure) for figure in scores["figures"]]


def read_evaluation(path: Path) -> dict[str, Any]:
    """Return the content of an `evaluation.json`."""
    record = current_evaluation(read_json(path, "evaluation"), f"The evaluation {path}")
    if missing := [key for key in _ALWAYS_THERE if key not in record]:
        raise FzError(f"The evaluation {path} lacks {missing[0]}. Delete it, and `fz fit` evaluates the run again.")
    return record
