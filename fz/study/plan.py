"""What a study consists of: its sources, scales, budgets, arms and seeds, and the runs that follow from them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from fz.codec.codec import Codec, codec_setting
from fz.errors import FzError
from fz.runtime.run_files import RunFiles
from fz.train.settings import RunSettings

LEARNING_RATE, VOCAB_SIZE = "model.learning_rate", "data.vocab_size"
# A constant, so that adding a seed repeats no trial. A tuned study may not use it as one of its own.
TRIAL_SEED = 2_000_000_011
# A trial gives one number.
_TRIAL_EVALUATION: dict[str, Any] = {
    "tasks": None,
    "prompts": 0,
    "both_constraints": False,
    "robustness": False,
    "stride": None,
}


class BudgetUnit(NamedTuple):
    """The `fz fit` setting that imposes a budget, and its name in prose."""

    setting: str
    words: str


BUDGETS = {
    "steps": BudgetUnit("trainer.max_steps", "optimizer steps"),
    "chars": BudgetUnit("budget.chars", "characters"),
    "seconds": BudgetUnit("budget.seconds", "seconds of training"),
    "flops": BudgetUnit("budget.flops", "FLOPs"),
}
FRACTIONAL = ("seconds", "flops")


@dataclass(frozen=True)
class StudyBudget:
    """An amount of `steps`, `chars`, `seconds` or `flops`."""

    unit: str
    amount: float

    def __post_init__(self) -> None:
        if self.unit not in BUDGETS:
            raise FzError(f"Unknown budget {self.unit!r}. Choose from: {', '.join(BUDGETS)}.")
        kinds = (int, float) if self.unit in FRACTIONAL else (int,)
        if type(self.amount) not in kinds or not 0 < self.amount < math.inf:
            kind = "number" if self.unit in FRACTIONAL else "whole number"
            raise FzError(f"budget.{self.unit} must be a positive {kind}, not {self.amount!r}.")

    @classmethod
    def parse(cls, entry: Any) -> "StudyBudget":
        """Return the budget in a mapping such as `{chars: 1e6}`."""
        if not isinstance(entry, dict) or len(entry) != 1:
            raise FzError(
                f"A study has one budget: exactly one of {', '.join(BUDGETS)}, as in `budget: {{chars: 10_000_000}}`."
            )
        ((unit, amount),) = entry.items()
        amount = as_number(amount)
        is_count = unit not in FRACTIONAL and isinstance(amount, float) and amount.is_integer()
        return cls(unit, int(amount) if is_count else amount)

    def __str__(self) -> str:
        amount = f"{self.amount:.3g}" if self.unit == "flops" else f"{self.amount:,.15g}"
        return f"{amount} {BUDGETS[self.unit].words}"

    @property
    def settings(self) -> dict[str, Any]:
        """The `fz fit` settings that impose this budget."""
        return {BUDGETS[self.unit].setting: self.amount}


def as_number(value: Any) -> Any:
    """Return text such as `1e-3`, which YAML takes for a word, as a number, and any other value as it is."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    return value


@dataclass(frozen=True)
class Arm:
    """A codec to learn a tokenizer with, or a fixed `tokenizer`, or how far to `extend` that of `init_from`.

    `seed_offset` is added to each seed.
    """

    name: str
    codec: Codec | None = None
    tokenizer: str | None = None
    vocab_size: int | None = None
    seed_offset: int = 0
    extend: int | None = None

    def data_settings(self, init_from: str | None) -> dict[str, Any]:
        """Return the `data` settings in which this arm differs from the others."""
        if self.extend is not None and not init_from:
            raise FzError("it takes the tokenizer of a pretrained model. Name that with --init_from.")
        if self.codec is None:
            return {"tokenizer": self.tokenizer or init_from, "extend": self.extend or None}
        size = {"vocab_size": self.vocab_size} if self.vocab_size else {}
        return {"codec": codec_setting(self.codec), **size}


@dataclass(frozen=True)
class Condition:
    """One source at one scale, where the arms meet. Runs of different conditions are never compared.

    `settings` are what its runs share. `location` and `init_from` need not exist on this
    machine. `rates` and `sizes` are the learning rates and the vocabularies that each arm tries, from low to high.
    """

    source: str
    scale: str | None
    location: str | list[Any]
    settings: RunSettings
    budget: StudyBudget
    init_from: str | None = None
    rates: tuple[float, ...] = ()
    sizes: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """The condition's folder within the study's."""
        return f"{self.source}@{self.scale}" if self.scale else self.source


@dataclass(frozen=True)
class StudyRun:
    """One training run: a seed of an arm, or a trial of a learning rate and a size.

    A seed of a tuned arm has no `learning_rate` until its trials have chosen one. It has a `vocab_size` only if they
    chose that too.
    """

    condition: Condition
    arm: Arm
    seed: int
    study_folder: Path
    learning_rate: float | None = None
    is_trial: bool = False
    vocab_size: int | None = None

    @property
    def name(self) -> str:
        """The run's path within the study's folder."""
        own = f"rate-{self.learning_rate:g}" if self.is_trial else f"seed-{self.seed}"
        size = f"-size-{self.vocab_size}" if self.is_trial and self.vocab_size else ""
        return f"{self.condition.name}/{self.arm.name}/{own}{size}"

    @property
    def sizes(self) -> tuple[int, ...]:
        """The sizes that its arm tries: none, if the arm's vocabulary is fixed."""
        codec = self.arm.codec
        return self.condition.sizes if codec and codec.algorithm != "bytes" and not self.arm.vocab_size else ()

    @property
    def middle_size(self) -> int | None:
        """The size that stands for those, until one is chosen."""
        return self.sizes[len(self.sizes) // 2] if self.sizes else None

    @property
    def is_tuned(self) -> bool:
        """Whether its arm has trials."""
        return bool(self.condition.rates or self.sizes)

    @property
    def first_trials(self) -> list["StudyRun"]:
        """The trials that need no other's result: of each size at the middle rate, or else of each rate."""
        rates = self.condition.rates
        middle = rates[(len(rates) - 1) // 2] if rates else self.condition.settings.model.learning_rate
        return [self.trial(middle, size) for size in self.sizes] or list(map(self.trial, rates))

    @property
    def folder(self) -> Path:
        """The run folder, which `fz fit` alone writes to."""
        return self.study_folder / self.name

    @property
    def finished(self) -> bool:
        """Whether the run folder holds the evaluation, which `fz fit` writes last."""
        return RunFiles(self.folder).evaluation.is_file()

    @property
    def awaits_rate(self) -> bool:
        """Whether the run must not be trained as it stands, because its learning rate is still to be chosen."""
        return self.is_tuned and self.learning_rate is None

    def beside(self, suffix: str) -> Path:
        """Return the path of a file that the study keeps beside the run folder."""
        return self.folder.with_name(self.folder.name + suffix)

    def trial(self, learning_rate: float, vocab_size: int | None = None) -> "StudyRun":
        """Return the run in which this run's arm tries a learning rate and a size."""
        seed = TRIAL_SEED + self.arm.seed_offset
        return StudyRun(self.condition, self.arm, seed, self.study_folder, learning_rate, True, vocab_size)

    def describe(self) -> RunSettings:
        """Return all of the run's settings."""
        shared = self.condition.settings
        try:
            size: dict[str, Any] = {"vocab_size": self.vocab_size} if self.vocab_size else {}
            data = replace(shared.data, **self.arm.data_settings(self.condition.init_from) | size, tuning=self.is_trial)
        except FzError as error:
            raise FzError(f"Cannot train {self.arm.name} on {self.condition.name}: {error}") from error
        # Nothing reads a trial's curve, unless a callback does.
        skips_validation = self.is_trial and not shared.trainer.callbacks
        return replace(
            shared,
            trainer=replace(shared.trainer, limit_val_batches=0) if skips_validation else shared.trainer,
            seed_everything=self.seed,
            init_from=self.condition.init_from,
            data=data,
            model=replace(shared.model, learning_rate=self.learning_rate or shared.model.learning_rate),
            evaluation=replace(shared.evaluation, **_TRIAL_EVALUATION) if self.is_trial else shared.evaluation,
        )


@dataclass(frozen=True)
class Study:
    """Every arm in every condition with every seed.

    Each arm is set against `control`, and so is the first of each of `extra_pairs` against the second. A change
    within `margin_pct` counts as none. `primary` is the key of the figure that decides.
    """

    name: str
    folder: Path
    definition: Mapping[str, Any]
    conditions: tuple[Condition, ...]
    arms: tuple[Arm, ...]
    seeds: tuple[int, ...]
    control: str
    extra_pairs: tuple[tuple[str, str], ...]
    margin_pct: float
    primary: str = "bits_per_byte"

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The names of each arm and of the one that it is set against."""
        usual = [(arm.name, self.control) for arm in self.arms if arm.name != self.control]
        distinct: dict[frozenset[str], tuple[str, str]] = {}
        for pair in (*usual, *self.extra_pairs):
            distinct.setdefault(frozenset(pair), pair)
        return list(distinct.values())

    @property
    def runs(self) -> list[StudyRun]:
        """The runs that the verdict rests on, seed by seed, so that a study cut short is balanced."""
        return [run for seed in self.seeds for run in self._runs_with(seed)]

    @property
    def first_runs(self) -> list[StudyRun]:
        """One run of each arm in each condition."""
        return self._runs_with(self.seeds[0])

    @property
    def tasks(self) -> list[StudyRun]:
        """What a job array numbers: each arm's first trials, and then `runs`.

        The trials that follow from those have no number, so neither they nor a new seed move an index.
        """
        return [trial for run in self.first_runs for trial in run.first_trials] + self.runs

    def task_at(self, index: int) -> StudyRun:
        """Return the run that a job array's task `index` trains."""
        tasks = self.tasks
        if not 0 <= index < len(tasks):
            raise FzError(f"This study has no run {index}. Give an index from 0 to {len(tasks) - 1}.")
        return tasks[index]

    def _runs_with(self, seed: int) -> list[StudyRun]:
        return [
            StudyRun(condition, arm, seed + arm.seed_offset, self.folder)
            for condition in self.conditions
            for arm in self.arms
        ]
