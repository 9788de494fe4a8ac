"""Make the Lightning Trainer of a run from the user's `--trainer.*` settings."""

import math
from datetime import timedelta
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from fz.errors import FzError
from fz.machine.hardware import default_precision, normalize_precision
from fz.machine.launching import placement
from fz.train.supervisor import Supervisor

DEFAULTS = {"max_steps": 50_000, "val_check_interval": 1000, "log_every_n_steps": 50}
_STEPS = "a run's length is trainer.max_steps, budget.chars or budget.seconds"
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


def check_trainer_settings(settings: dict[str, Any]) -> None:
    """Refuse, by name, each setting that would break a run's promises."""
    for name, (accepted, remedy) in RESTRICTED.items():
        if settings[name] not in accepted:
            raise FzError(f"fz does not support trainer.{name} {settings[name]}: {remedy}.")
    for name in DEFAULTS:
        if type(settings[name]) is not int or settings[name] < 1:
            raise FzError(f"trainer.{name} must be a whole number of optimizer steps from 1, not {settings[name]}.")


def max_seconds(max_time: str | timedelta | dict[str, int] | None) -> float:
    """Return `trainer.max_time` in seconds. It limits one job; the next one goes on from there."""
    try:
        remaining = Timer(max_time).time_remaining()
    except (MisconfigurationException, TypeError) as error:
        raise FzError(f"trainer.max_time must look like DD:HH:MM:SS, not {max_time!r}.") from error
    return math.inf if remaining is None else remaining


def make_trainer(settings: dict[str, Any], supervisor: Supervisor, run_dir: Path) -> Trainer:
    """Return a Trainer that leaves saving, progress and stopping to `supervisor`."""
    where = placement(*(settings[name] for name in ("accelerator", "devices", "num_nodes", "strategy")))
    options = {name: value for name, value in settings.items() if name not in RESTRICTED} | where
    options |= {
        "precision": normalize_precision(settings["precision"]) or default_precision(where["accelerator"]),
        "plugins": [*_listed(settings["plugins"]), *where["plugins"], supervisor.checkpoint_io],
        "callbacks": [*_listed(settings["callbacks"]), supervisor],
        "limit_val_batches": settings["limit_val_batches"],
        "default_root_dir": run_dir,
        "max_steps": -1,
        "max_epochs": -1,
        "max_time": None,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": bool(settings["enable_model_summary"]),
    }
    if settings["logger"] in (None, True):
        options["logger"] = TensorBoardLogger(run_dir, name="tensorboard", version="", default_hp_metric=False)
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, ValueError) as error:
        raise FzError(f"Lightning refuses these trainer settings: {error}") from error
    # fz handles the signals. Lightning's SIGTERM handler would start a collective on only the ranks that got it.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []
