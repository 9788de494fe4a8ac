"""Make the Lightning Trainer of a run from the user's `trainer.*` settings."""

import difflib
import math
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ModelSummary, ProgressBar, Timer
from lightning.pytorch.cli import instantiate_class
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from fz.errors import FzError
from fz.models.module import TRAINING_METRICS, VALIDATION_METRICS
from fz.runtime.devices import choose_precision
from fz.runtime.launch import placement
from fz.train.lightning_internals import leave_signals_alone
from fz.train.settings import RESTRICTED, TrainerSettings
from fz.train.supervisor import Supervisor

_MAY_NAME_CLASSES = ("callbacks", "logger", "plugins", "profiler")


def max_seconds(settings: TrainerSettings) -> float:
    """Return `trainer.max_time` in seconds. It limits one job; the next one goes on from there."""
    try:
        remaining = Timer(settings.max_time).time_remaining()
    except (MisconfigurationException, TypeError) as error:
        raise FzError(f"trainer.max_time must look like DD:HH:MM:SS, not {settings.max_time!r}.") from error
    return math.inf if remaining is None else remaining


def make_trainer(settings: TrainerSettings, supervisor: Supervisor, run_dir: Path) -> Trainer:
    """Return a Trainer that leaves saving, progress and stopping to `supervisor`."""
    where = placement(settings.accelerator, settings.devices, settings.num_nodes, settings.strategy)
    options = {name: value for name, value in settings.arguments().items() if name not in RESTRICTED}
    options |= {name: _instantiated(options.get(name)) for name in _MAY_NAME_CLASSES}
    callbacks = _listed(options["callbacks"])
    _check_monitors(callbacks, validates=settings.limit_val_batches != 0)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    options |= where | {
        "precision": choose_precision(settings.precision, where["accelerator"], where["devices"]),
        "plugins": [*_listed(options["plugins"]), *where["plugins"], supervisor.checkpoint_io],
        "callbacks": [*callbacks, supervisor],
        "limit_val_batches": settings.limit_val_batches,
        "default_root_dir": run_dir,
        "max_steps": -1,
        "max_epochs": -1,
        "max_time": None,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "enable_checkpointing": has(ModelCheckpoint),
        "enable_progress_bar": has(ProgressBar),
        "enable_model_summary": has(ModelSummary) or bool(options.get("enable_model_summary")),
    }
    if settings.logger in (None, True):
        options["logger"] = TensorBoardLogger(run_dir, name="tensorboard", version="", default_hp_metric=False)
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, ValueError) as error:
        raise FzError(f"Lightning refuses these trainer settings: {error}") from error
    leave_signals_alone(trainer)
    return trainer


def _instantiated(value: Any) -> Any:
    """Return a setting of the trainer with an object for each class that it names."""
    if isinstance(value, list):
        return list(map(_instantiated, value))
    if not isinstance(value, dict) or "class_path" not in value:
        return value
    arguments = {name: _instantiated(inner) for name, inner in value.get("init_args", {}).items()}
    name = value["class_path"].rpartition(".")[2]
    try:
        return instantiate_class((), value | {"init_args": arguments | value.get("dict_kwargs", {})})
    except ImportError as error:
        raise FzError(f"{name} needs a package that is not installed. {error}") from error
    except Exception as error:  # each of these classes complains in its own way
        raise FzError(f"Cannot make {name}; check the arguments. {error}") from error


def _check_monitors(callbacks: list[Callback], *, validates: bool) -> None:
    """Refuse now what Lightning would refuse only at the first validation."""
    logged = [*TRAINING_METRICS, *VALIDATION_METRICS]
    for callback in callbacks:
        if not isinstance(callback, EarlyStopping | ModelCheckpoint) or callback.monitor is None:
            continue
        kind, monitor = type(callback).__name__, callback.monitor
        if monitor in VALIDATION_METRICS and not validates:
            raise FzError(f"{kind} watches {monitor}, but trainer.limit_val_batches 0 turns validation off.")
        # A callback of the user's own may log metrics of its own, and ModelCheckpoint can rank by step.
        only_stock = all(type(other).__module__.startswith("lightning.") for other in callbacks)
        if monitor not in (*logged, "step") and only_stock:
            close = difflib.get_close_matches(monitor, [name for name in logged if name[0] == monitor[:1]], n=1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise FzError(f"{kind} watches {monitor!r}, which is not logged.{hint} Choose from: {', '.join(logged)}.")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []
