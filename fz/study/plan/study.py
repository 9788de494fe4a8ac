"""What a study consists of: its sources, codecs, seeds and budget, and the runs that follow from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fz.codec.codec import Codec, codec_setting
from fz.errors import FzError

# unit: (the `fz fit` setting, its name in prose)
BUDGETS = {
    "steps": ("trainer.max_steps", "optimizer steps"),
    "chars": ("budget.chars", "characters"),
    "seconds": ("budget.seconds", "seconds of training"),
}


@dataclass(frozen=True)
class StudyBudget:
    """How much training each run gets, in `steps`, `chars` or `seconds`."""

    unit: str
    amount: float

    def __post_init__(self) -> None:
        if self.unit not in BUDGETS:
            raise FzError(f"Unknown budget {self.unit!r}. Choose from: {', '.join(BUDGETS)}.")
        kinds = (int, float) if self.unit == "seconds" else (int,)
        if type(self.amount) not in kinds or not 0 < self.amount < math.inf:
            kind = "number" if self.unit == "seconds" else "whole number"
            raise FzError(f"budget.{self.unit} must be a positive {kind}, not {self.amount!r}.")

    def __str__(self) -> str:
        return f"{self.amount:,.15g} {BUDGETS[self.unit][1]}"

    @property
    def settings(self) -> dict[str, Any]:
        """The `fz fit` settings that impose this budget and lift any other that the base config has."""
        return {"budget.chars": None, "budget.seconds": None, BUDGETS[self.unit][0]: self.amount}


@dataclass(frozen=True)
class StudySource:
    """One corpus, with the base config and the dotted `fz fit` settings of its runs."""

    name: str
    base: Path
    base_settings: Mapping[str, Any]
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class StudyRun:
    """One training run of a study."""

    source: StudySource
    codec_name: str
    codec: Codec
    seed: int
    budget: StudyBudget
    study_folder: Path

    @property
    def name(self) -> str:
        """The run's path within the study's folder."""
        return f"{self.source.name}/{self.codec_name}/seed-{self.seed}"

    @property
    def folder(self) -> Path:
        """The run folder, which `fz fit` alone writes to."""
        return self.study_folder / self.name

    @property
    def finished(self) -> bool:
        """Whether the run has been trained and scored."""
        return is_finished(self.folder)

    @property
    def overrides(self) -> dict[str, Any]:
        """The dotted settings that the run lays over its base config."""
        return {
            **self.source.settings,
            **self.budget.settings,
            "data.codec": codec_setting(self.codec),
            "seed_everything": self.seed,
        }


@dataclass(frozen=True)
class Study:
    """Every codec on every source with every seed, at one budget."""

    name: str
    folder: Path
    sources: tuple[StudySource, ...]
    codecs: Mapping[str, Codec]
    seeds: tuple[int, ...]
    budget: StudyBudget

    @property
    def runs(self) -> list[StudyRun]:
        """The runs seed by seed, so that a study cut short is balanced and a new seed moves no index."""
        return [
            StudyRun(source, name, codec, seed, self.budget, self.folder)
            for seed in self.seeds
            for source in self.sources
            for name, codec in self.codecs.items()
        ]

    def run_at(self, index: int) -> StudyRun:
        """Return the run that a job array's task `index` trains."""
        runs = self.runs
        if not 0 <= index < len(runs):
            raise FzError(f"This study has no run {index}. Give an index from 0 to {len(runs) - 1}.")
        return runs[index]


def is_finished(folder: Path) -> bool:
    """Return whether a run folder holds the evaluation, which `fz fit` writes last."""
    return (folder / "evaluation.json").is_file()


def flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested settings under dotted names: `{"a": {"b": 1}}` gives `{"a.b": 1}`."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            flat[str(name)] = value
    return flat


def nest(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return dotted settings as nested mappings, the inverse of `flatten`."""
    nested: dict[str, Any] = {}
    for name, value in sorted(settings.items()):
        *groups, leaf = name.split(".")
        place = nested
        for group in groups:
            place = place.setdefault(group, {})
            if not isinstance(place, dict):
                raise FzError(f"{group} is given both a value and the setting {name}. Remove one of them.")
        place[leaf] = value
    return nested
