"""The one description of a run, which the command line, Python and studies all build and pass on."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from fz.data.settings import DataSettings
from fz.errors import FzError, require_at_least
from fz.eval.settings import FinalEvaluationSettings
from fz.models.schedule import Budget
from fz.models.settings import ModelSettings
from fz.train.trainer_settings import TrainerSettings

FORMAT_VERSION = 2  # of a run folder and its config.yaml


@dataclass(frozen=True, kw_only=True)
class BudgetSettings:
    """A budget in place of trainer.max_steps. The learning-rate schedule spans it.

    Args:
        chars: Train until this many characters have been seen.
        seconds: Train for this long, not counting validation and saving.
        flops: Train for this many floating-point operations, those of the output layer included.
    """

    chars: int | None = None
    seconds: float | None = None
    flops: float | None = None

    def __post_init__(self) -> None:
        require_at_least(1, self, "chars", "flops")
        require_at_least(0.001, self, "seconds")
        if len(stated := [name for name, limit in asdict(self).items() if limit]) > 1:
            raise FzError(f"Set budget.{stated[0]} or budget.{stated[1]}, not both.")


@dataclass(frozen=True, kw_only=True)
class CheckpointSettings:
    """When to save. A run also saves when it ends and when it is told to stop.

    Args:
        every_steps: Optimizer steps between saves of checkpoints/last.ckpt.
        keep: Also keep the last this many saves, as checkpoints/step-N.ckpt.
    """

    every_steps: int = 1000
    keep: int | None = None

    def __post_init__(self) -> None:
        require_at_least(1, self, "every_steps", "keep")


SECTIONS: dict[str, Any] = {
    "data": DataSettings,
    "model": ModelSettings,
    "budget": BudgetSettings,
    "checkpoint": CheckpointSettings,
    "evaluation": FinalEvaluationSettings,
}


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """All the settings of a run. Each section has checked itself."""

    seed_everything: int = 1
    run_dir: str | None = None
    init_from: str | None = None
    data: DataSettings = field(default_factory=DataSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    budget: BudgetSettings = field(default_factory=BudgetSettings)
    checkpoint: CheckpointSettings = field(default_factory=CheckpointSettings)
    evaluation: FinalEvaluationSettings = field(default_factory=FinalEvaluationSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)

    def __post_init__(self) -> None:
        if not 0 <= self.seed_everything < 1 << 32:
            raise FzError(f"seed_everything must be a whole number from 0 to 2³² − 1, not {self.seed_everything}.")

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Invert `as_config`. What an older release did not store takes its default."""
        return cls(
            **{name: config[name] for name in ("seed_everything", "run_dir", "init_from") if name in config},
            **{name: section(**config[name]) for name, section in SECTIONS.items()},
            trainer=TrainerSettings.of(config["trainer"]),
        )

    def as_config(self) -> dict[str, Any]:
        """Return the settings as `fz fit --config` reads them, without the folder and any Python objects."""
        trainer = {name: value for name, value in self.trainer.arguments().items() if not holds_objects(value)}
        config: dict[str, Any] = {"seed_everything": self.seed_everything, "init_from": self.init_from}
        config |= {name: asdict(getattr(self, name)) for name in SECTIONS} | {"trainer": trainer}
        return json.loads(json.dumps(config, default=str))

    @property
    def limit(self) -> Budget:
        """The budget in force."""
        budget = self.budget
        stated = [("chars_seen", budget.chars), ("seconds", budget.seconds), ("flops", budget.flops)]
        limits: list[Any] = [pair for pair in stated if pair[1]] or [("steps", self.trainer.max_steps)]
        return Budget(*limits[0])


def holds_objects(value: Any) -> bool:
    """Tell a callback, logger or plugin that Python made, or a list with one, from what a config can say."""
    items = value if isinstance(value, list | tuple) else [value]
    return not all(isinstance(item, str | int | float | dict | None) for item in items)
