"""The `trainer.*` settings of a run: those that fz reads, those that it refuses, and those that it passes on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from fz.errors import FzError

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


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """Arguments of Lightning's Trainer. Others, such as --trainer.deterministic, are passed on to it.

    Args:
        max_steps: Optimizer steps to train for, unless a budget is set.
        val_check_interval: Optimizer steps between validations.
        log_every_n_steps: Optimizer steps between rows of metrics.csv.
        limit_val_batches: 0 turns validation off during training.
        max_time: Save and stop this job after DD:HH:MM:SS. The same command goes on from there.
        accelerator: auto, cuda, mps or cpu.
        devices: How many devices on each node, or a list of GPUs.
        num_nodes: How many nodes. Read from the launcher if unset.
        strategy: auto or ddp.
        precision: 32-true, bf16-mixed or 16-mixed. Chosen for the device if unset.
        enable_progress_bar: Whether to show the progress of training.
        callbacks: Lightning callbacks, as in --trainer.callbacks+=EarlyStopping
            --trainer.callbacks.monitor=val/bits_per_byte.
        logger: A Lightning logger, such as CSVLogger, in place of TensorBoard's; or false.
    """

    max_steps: int = 50_000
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
            if type(value := getattr(self, name)) is not int or value < 1:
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
