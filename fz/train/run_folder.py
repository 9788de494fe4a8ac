"""A run's folder: its name, its lock, and the settings that may not change once it has a checkpoint."""

import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from fz.codec.codec import Codec, codec_setting
from fz.errors import FzError
from fz.machine.hardware import normalize_precision
from fz.models.checkpoints import read_checkpoint
from fz.recipes import read_config
from fz.run_files import RunFiles
from fz.storage import atomic_writer, check_version, digest, remove_partial_files, write_text
from fz.terminal import note

FORMAT_VERSION = 1
_FREE_DATA_SETTINGS = ("micro_batch_size", "num_workers", "cache_dir")


def deciding_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that decide the trained weights and their score, by dotted name."""
    settings = {name: config[name] for name in ("seed_everything", "init_from")}
    for section in ("data", "model", "budget"):
        settings |= {f"{section}.{name}": value for name, value in config[section].items()}
    for name in _FREE_DATA_SETTINGS:
        del settings[f"data.{name}"]
    settings["data.codec"] = codec_setting(Codec.parse(config["data"]["codec"]))
    settings["trainer.precision"] = normalize_precision(config["trainer"].get("precision"))
    if not any(config["budget"].values()):
        settings["trainer.max_steps"] = config["trainer"]["max_steps"]
    return settings


def default_run_dir(config: Mapping[str, Any]) -> Path:
    """Return a readable name under `runs/` that ends in a hash of the deciding settings."""
    stated = {name: value for name, value in deciding_settings(config).items() if value is not None}
    source = re.sub(r"\W+", "-", Path(config["data"]["source"]).name).strip("-")[:40] or "corpus"
    codec = Codec.parse(config["data"]["codec"]).name
    return Path(
        "runs", f"{source}-{codec}-{config['model']['size']}-seed{config['seed_everything']}-{digest(stated)[:8]}"
    )


class RunFolder(RunFiles):
    """The folder of a run that this job may write."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._lock = FileLock(path / ".lock", blocking=False)

    def claim(self, config: Mapping[str, Any]) -> None:
        """Become the folder's only writer, and refuse `config` if the run there has other settings.

        The operating system frees the lock when its holder dies, so a dead job never blocks the next.
        """
        if self._lock.is_locked:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise FzError(
                f"Another job is writing the run folder {self.path}, and holds its lock. "
                "Wait for it to end, or choose another --run_dir."
            ) from None
        except OSError as error:
            raise FzError(
                f"Cannot use {self.path} as a run folder: {error.strerror}. Choose another --run_dir."
            ) from error
        self._check_contents(config)
        remove_partial_files(self.path)

    def release(self) -> None:
        """Give up the lock, if this process has it."""
        self._lock.release()

    def write_config(self, config: Mapping[str, Any]) -> None:
        """Store the settings in a form that `fz fit --config` reads."""
        write_text(self.config, yaml.safe_dump({"format_version": FORMAT_VERSION, **config}, sort_keys=False))

    def _check_contents(self, config: Mapping[str, Any]) -> None:
        checkpoint = next((path for path in (self.last, self.best) if path.exists()), None)
        stored = read_config(self.config) if self.config.exists() else None
        if stored is not None:
            check_version(stored, FORMAT_VERSION, f"The file {self.config}")
        if checkpoint:
            self._refuse_changes(read_checkpoint(checkpoint)["fz"]["config"], config)
        elif stored is None and (self.metrics.exists() or self.evaluation.exists()):
            raise FzError(f"{self.path} holds results that are not those of a run. Choose another --run_dir.")
        elif stored and self.evaluation.exists():
            self._refuse_changes(stored, config)
        if checkpoint == self.best and not self.evaluation.exists():
            note(f"There is no {self.last.name}, so the run goes on from {self.best.name}.")
            with self.best.open("rb") as best, atomic_writer(self.last) as last:
                shutil.copyfileobj(best, last)

    def _refuse_changes(self, stored: Mapping[str, Any], config: Mapping[str, Any]) -> None:
        try:
            before, now = deciding_settings(stored), deciding_settings(config)
        except (KeyError, AttributeError, TypeError) as error:
            raise FzError(f"The settings stored in {self.path} are incomplete ({error}). Restore them.") from error
        # Files may move with the job. The checkpoint's hash of the text tells whether the source is the same,
        # and the weights that a run began with matter no more once their place is gone.
        are_paths = all(Path(side["data.source"]).is_absolute() for side in (before, now))
        if are_paths and (not self.evaluation.exists() or (self.last.exists() and Path(now["data.source"]).exists())):
            del before["data.source"]
        if before["init_from"] and now["init_from"] and not Path(before["init_from"]).exists():
            del before["init_from"]
        changes = [f"{name} is {now[name]} but was {old}" for name, old in before.items() if now.get(name, old) != old]
        if changes:
            raise FzError(
                f"The run in {self.path} has other settings: {'; '.join(changes)}. Repeat its settings "
                f"(--config {self.config} --run_dir {self.path}), or start a new run with another --run_dir."
            )
