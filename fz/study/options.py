"""The options of a study, as the command line and Python both give them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import yaml

from fz.errors import FzError
from fz.study.plan.budget import StudyBudget
from fz.study.plan.definition import load_study
from fz.study.plan.study import Study


@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """The flags of `fz compare`. A list may also be text with commas, and `set` a mapping."""

    run_dir: str | os.PathLike[str] | None = None
    dry_run: bool = False
    index: int | None = None
    report_only: bool = False
    rescore: bool = False
    sources: Any = None
    codecs: Any = None
    seeds: Any = None
    control: str | None = None
    budget: Mapping[str, float | None] | None = None
    set: Any = None

    def __post_init__(self) -> None:
        if self.report_only and (self.dry_run or self.index is not None):
            raise FzError("--report_only trains nothing and covers all runs. Leave out --dry_run and --index.")
        if self.rescore and (self.dry_run or self.index is not None):
            raise FzError("--rescore trains nothing and covers all runs. Leave out --dry_run and --index.")
        if self.index is not None and type(self.index) is not int:
            raise FzError(f"index must be a whole number, not {self.index!r}.")
        if not isinstance(self.run_dir, str | os.PathLike | None):
            raise FzError(f"run_dir must be a path, not {self.run_dir!r}.")
        if not isinstance(self.budget, Mapping | None):
            raise FzError(f"budget must name its unit, as in budget={{'chars': 1_000_000}}, not {self.budget!r}.")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "StudyOptions":
        """Return the options in `keywords`, where `budget.chars` may stand for `budget={"chars": ...}`."""
        amounts = {
            name.removeprefix("budget."): value for name, value in keywords.items() if name.startswith("budget.")
        }
        others = {name: value for name, value in keywords.items() if not name.startswith("budget.")}
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in others if name not in known]:
            raise FzError(
                f"Unknown option {unknown[0]!r}. Choose from: {', '.join(known)}. Settings of `fz fit` go under `set`."
            )
        if amounts and others.get("budget"):
            raise FzError("A study has one budget. Give either `budget` or one `budget.UNIT`.")
        if amounts:
            others["budget"] = amounts
        return cls(**others)

    def study(self, config: str | os.PathLike[str]) -> Study:
        """Return the study in the file, or the shipped study, `config`, as these options change it."""
        if not isinstance(config, str | os.PathLike):
            raise FzError(f"A study is given by its file or its name, not by {config!r}.")
        amounts = {unit: amount for unit, amount in (self.budget or {}).items() if amount is not None}
        seeds = _listed(self.seeds)
        return load_study(
            os.fspath(config),
            Path(self.run_dir).expanduser() if self.run_dir else None,
            sources=_listed(self.sources),
            codecs=_listed(self.codecs),
            seeds=seeds and [int(seed) if isinstance(seed, str) and seed.isdecimal() else seed for seed in seeds],
            control=self.control,
            budget=StudyBudget.parse(amounts) if amounts else None,
            settings=self._settings(),
        )

    def _settings(self) -> Mapping[str, Any] | None:
        if isinstance(self.set, Mapping | None):
            return self.set
        assignments = self.set if isinstance(self.set, list | tuple) else [self.set]
        return dict(_setting(str(assignment)) for assignment in assignments)


def _listed(given: Any) -> list[Any] | None:
    """Return the entries of a list that may use commas. The name of an existing file stays whole."""
    if given is None:
        return None
    entries: list[Any] = []
    for value in given if isinstance(given, list | tuple | range) else [given]:
        if isinstance(value, os.PathLike):
            entries.append(os.fspath(value))
        elif isinstance(value, str) and not os.path.exists(value):
            entries += value.split(",")
        else:
            entries.append(value)
    return entries


def _setting(assignment: str) -> tuple[str, Any]:
    name, equals, value = assignment.partition("=")
    if not name or not equals:
        raise FzError(f"--set takes NAME=VALUE, as in --set model.size=tiny, not {assignment!r}.")
    try:
        return name, yaml.safe_load(value)
    except yaml.YAMLError:
        return name, value
