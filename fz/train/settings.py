"""The one description of a run, which the command line, Python and studies all build and pass on."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from fz.codec.codec import Codec
from fz.data.settings import DataSettings
from fz.errors import FzError, require_at_least
from fz.eval.settings import FinalEvaluationSettings
from fz.migrate import CONFIG_VERSION
from fz.models.schedule import Budget
from fz.models.settings import ModelSettings

_STEPS = "a run's length is trainer.max_steps or a budget"
# name: (the values that fz accepts, what to do instead)
RESTRICTED: dict[str, tuple[tuple[Any, ...], str]] = {
    "accumulate_grad_batches": ((1,), "accumulation follows from data.global_batch_size and data.micro_batch_size"),
    "max_epochs": ((None, -1), _STEPS),
    "min_epochs": ((None,), _STEPS),
    "min_steps": ((None,), _STEPS),
    "limit_train_batches": ((None,), _STEPS),
    "overfit_batches": ((0,), _STEPS),
    "fast_dev_run": ((False,), _STEPS),
    "limit_val_batches": ((None, 0), "cap validation with data.max_validation_chars, or turn it off with 0"),
    "check_val_every_n_epoch": ((1, None), "validation comes every trainer.val_check_interval steps"),
    "num_sanity_val_steps": ((None, 0), "validation comes every trainer.val_check_interval steps"),
    "gradient_clip_val": ((None,), "use model.gradient_clip"),
    "gradient_clip_algorithm": ((None, "norm"), "fz clips by norm"),
    "enable_checkpointing": ((None, True), "a run always saves; see checkpoint.every_steps"),
    "default_root_dir": ((None,), "use --run_dir"),
    "barebones": ((False,), "a run always logs and saves"),
    "reload_dataloaders_every_n_epochs": ((0,), "the data has no epochs"),
}
BUDGET_SETTINGS = ("trainer.max_steps", "budget.chars", "budget.seconds", "budget.flops")
DIMENSIONS = ("model.num_layers", "model.width", "model.num_heads")
# With no budget. Four passes are nearly as good as fresh text (Muennighoff et al., 2023); the steps are the paper's.
DEFAULT_PASSES, DEFAULT_STEPS = 4, 50_000


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """Arguments of Lightning's Trainer. Others, such as --trainer.deterministic, are passed on to it.

    Args:
        max_steps: Optimizer steps to train for. With neither this nor a budget, a run ends after four passes over
            its text, or after 50,000 steps if that is sooner.
        val_check_interval: Optimizer steps between validations.
        log_every_n_steps: Optimizer steps between rows of metrics.csv.
        limit_val_batches: 0 turns validation off during training.
        max_time: Save and stop this job after DD:HH:MM:SS. The same command goes on from there.
        accelerator: auto, cuda, mps or cpu.
        devices: How many devices on each node, or a list of GPUs.
        num_nodes: How many nodes. Read from the launcher if unset.
        strategy: auto; ddp, in which each process holds the whole model; or fsdp, in which each holds a share.
        precision: 32-true, bf16-mixed or 16-mixed. Chosen for the device if unset.
        enable_progress_bar: Whether to show the progress of training.
        callbacks: Lightning callbacks, as in --trainer.callbacks+=EarlyStopping
            --trainer.callbacks.monitor=val/bits_per_byte.
        logger: A Lightning logger, such as CSVLogger, in place of TensorBoard's; or false.
    """

    max_steps: int | None = None
    val_check_interval: int = 1000
    log_every_n_steps: int = 50
    limit_val_batches: int | None = None
    max_time: str | dict[str, int] | None = None
    accelerator: str = "auto"
    devices: int | str | list[int] = "auto"
    num_nodes: int = 1
    strategy: str = "auto"
    precision: int | str | None = None
    enable_progress_bar: bool | None = None
    callbacks: Any = None
    logger: Any = None
    others: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in self.arguments().items():
            if name in RESTRICTED and value not in RESTRICTED[name][0]:
                raise FzError(f"fz does not support trainer.{name} {value}: {RESTRICTED[name][1]}.")
        for name in ("max_steps", "val_check_interval", "log_every_n_steps"):
            value = getattr(self, name)
            if (name, value) != ("max_steps", None) and (type(value) is not int or value < 1):
                raise FzError(f"trainer.{name} must be a whole number of optimizer steps from 1, not {value}.")

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Invert `arguments`."""
        own = {field.name for field in fields(cls)}
        others = {name: value for name, value in arguments.items() if name not in own}
        return cls(**{name: value for name, value in arguments.items() if name in own}, others=others)

    def arguments(self) -> dict[str, Any]:
        """Return each setting under the name that Lightning's Trainer gives it."""
        own = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "others"}
        return own | dict(self.others)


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
        if not self.data.tokenizer and not self.init_from:  # else the rules are not known yet
            self.evaluation.masked(Codec.parse(self.data.codec))
        if not 0 <= self.seed_everything < 1 << 32:
            raise FzError(f"seed_everything must be a whole number from 0 to 2³² − 1, not {self.seed_everything}.")

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Invert `as_config`."""
        return cls(
            **{name: config[name] for name in ("seed_everything", "run_dir", "init_from") if name in config},
            **{name: section(**config[name]) for name, section in SECTIONS.items()},
            trainer=TrainerSettings.of(config["trainer"]),
        )

    def as_config(self) -> dict[str, Any]:
        """Return the settings as `fz fit --config` reads them, without the folder and any Python objects."""
        trainer = {name: value for name, value in self.trainer.arguments().items() if not holds_objects(value)}
        config: dict[str, Any] = {"format_version": CONFIG_VERSION, "seed_everything": self.seed_everything}
        config["init_from"] = self.init_from
        config |= {name: asdict(getattr(self, name)) for name in SECTIONS} | {"trainer": trainer}
        config["model"] = self.model.as_config(init_from=self.init_from)
        trainer["max_steps"] = self.trainer.max_steps if self.limit().unit == "steps" else None
        return json.loads(json.dumps(config, default=str))

    def limit(self, chars_in_a_pass: float = math.inf) -> Budget:
        """Return the budget in force."""
        budget = self.budget
        stated: list[Any] = [("chars_seen", budget.chars), ("seconds", budget.seconds), ("flops", budget.flops)]
        stated.append(("steps", self.trainer.max_steps))
        default = Budget("steps", DEFAULT_STEPS, DEFAULT_PASSES * chars_in_a_pass)
        return next((Budget(unit, amount) for unit, amount in stated if amount), default)


def holds_objects(value: Any) -> bool:
    """Tell a callback, logger or plugin that Python made, or a list with one, from what a config can say."""
    items = value if isinstance(value, list | tuple) else [value]
    return not all(isinstance(item, str | int | float | dict | None) for item in items)
