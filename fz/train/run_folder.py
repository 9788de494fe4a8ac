"""A run's folder: its lock, its config, and the settings that may not change once it has a checkpoint."""

import os
import secrets
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import yaml

from fz.data.sources.source import changed_locations
from fz.errors import FzError
from fz.migrate import current_config
from fz.runtime import ranks
from fz.runtime.checkpoints import read_checkpoint
from fz.runtime.config_files import read_config
from fz.runtime.locks import Lock
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import copy_file, remove_partial_files, write_text
from fz.runtime.terminal import note
from fz.train.identity import deciding_settings, describe_change, differences
from fz.train.settings import RunSettings


class RunFolder(RunFiles):
    """The folder of a run that this job may write."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._lock = Lock(path / ".lock", f"the run folder {path}")
        self.stored: RunSettings | None = None  # those of the work that `claim` found here

    def claim(self, settings: RunSettings) -> None:
        """Become the folder's only writer, and refuse `settings` if the run there has others."""
        if self._lock.is_held:
            return
        try:
            is_free = self._lock.acquire(wait=False)
        except OSError as error:
            raise FzError(
                f"Cannot use {self.path} as a run folder: {error.strerror}. Choose another --run_dir."
            ) from error
        if not is_free:
            raise FzError(
                f"Another job is writing the run folder {self.path}, and holds its lock. "
                "Wait for it to end, or choose another --run_dir."
            )
        self.stored = self._stored_settings()
        if self.stored:
            self._refuse_changes(self.stored, settings)
        remove_partial_files(self.path)

    def check_shared(self) -> None:
        """Refuse a folder that some node does not see, and so could not resume from. Every process must call this."""
        if ranks.world_size() == 1:
            return
        with ExitStack() as cleanup:
            probe = ranks.on_first_rank(lambda: self._leave_probe(cleanup))
            if probe and not all(ranks.gather(probe.exists())):
                raise FzError(f"The nodes do not all see {self.path}. Give --run_dir a folder that they share.")

    def _leave_probe(self, cleanup: ExitStack) -> Path | None:
        """Make a file in the folder or the nearest above it. An earlier job's files, or a cache, cannot pass for it."""
        place = next((place for place in (self.path, *self.path.parents) if os.path.exists(place)), self.path)
        probe = place / f".fz-probe-{secrets.token_hex(8)}"
        try:
            probe.touch()
        except OSError:  # `claim` says why
            return None
        cleanup.callback(probe.unlink, missing_ok=True)
        return probe

    def check_claim(self) -> None:
        """Refuse to go on if another job took the folder over while this one seemed dead."""
        self._lock.check()

    def release(self) -> None:
        """Give up the lock, if this process has it."""
        self._lock.release()

    def write_config(self, settings: RunSettings) -> None:
        """Store the settings in a form that `fz fit --config` reads."""
        write_text(self.config, yaml.safe_dump(settings.as_config(), sort_keys=False))

    def restore_last(self) -> None:
        """If `last.ckpt` is gone, put the newest other checkpoint in its place."""
        if not self.last.exists() and (newest := self._newest_checkpoint()):
            note(f"There is no {self.last.name}, so the run goes on from {newest.name}.")
            copy_file(newest, self.last)

    def set_results_aside(self, step: int) -> Path:
        """Move the evaluation of a finished run out of the way of more training, and return where it went."""
        place = self.evaluations / f"step-{step}"
        for path in self.copy_results(place):  # evaluation.json goes first, since it marks the run as finished
            path.unlink()
        return place

    def _newest_checkpoint(self) -> Path | None:
        if self.last.exists():
            return self.last
        others = [path for path in (self.best, *self.kept()[-1:]) if path.exists()]
        return max(others, key=lambda path: read_checkpoint(path)["global_step"], default=None)

    def _stored_settings(self) -> RunSettings | None:
        """Return the settings of the work in this folder: a checkpoint's, or else those of a finished run's config."""
        written = _read_stored(self.config) if self.config.exists() else None
        if checkpoint := self._newest_checkpoint():
            return self._parsed(read_checkpoint(checkpoint)["fz"]["config"])
        if written is None and (self.metrics.exists() or self.evaluation.exists()):
            raise FzError(f"{self.path} holds results that are not those of a run. Choose another --run_dir.")
        if written is not None and self.evaluation.exists():
            return self._parsed(written)
        return None  # nothing was saved, so any settings may start here

    def _parsed(self, config: dict[str, Any]) -> RunSettings:
        try:
            return RunSettings.from_config(config)
        except (KeyError, AttributeError, TypeError) as error:
            raise FzError(f"The settings stored in {self.path} are incomplete ({error}). Restore them.") from error

    def _refuse_changes(self, stored: RunSettings, settings: RunSettings) -> None:
        before, now = deciding_settings(stored), deciding_settings(settings)
        changed = [name for name in differences(before, now) if not self._has_only_moved(name, before[name], now[name])]
        if changed:
            changes = "; ".join(describe_change(name, before[name], now[name]) for name in changed)
            raise FzError(
                f"The run in {self.path} has other settings: {changes}. Repeat its settings "
                f"(--config {self.config} --run_dir {self.path}), or start a new run with another --run_dir."
            )

    def _has_only_moved(self, name: str, old: Any, new: Any) -> bool:
        """Tell whether a setting names another place or way to read the same things."""
        if name == "data.encoding":  # it can only change the text, which resuming checks
            return old is None and not self.evaluation.exists()
        if name == "data.source" and (places := changed_locations(old, new)):
            return all(self._has_only_moved(name, *pair) for pair in places)
        if not (isinstance(old, str) and isinstance(new, str) and Path(old).is_absolute()):
            return False
        if name in ("init_from", "data.tokenizer"):  # the checkpoint holds all that came from there
            return not Path(old).exists()
        if name == "data.source" and Path(new).is_absolute():
            if not self.evaluation.exists():  # resuming checks the text against the checkpoint's hash of it
                return True
            return self.last.exists() and Path(new).exists()  # a finished run needs both for that check
        return False


def _read_stored(path: Path) -> dict[str, Any]:
    return current_config(read_config(path), f"The file {path}")


def shorter_twin(settings: RunSettings, folder: Path) -> Path | None:
    """Return a run beside the default folder `folder` that has these settings with a smaller budget."""
    for other in sorted(folder.parent.glob(f"{folder.name.rpartition('-')[0]}-*")):
        with suppress(FzError, KeyError, TypeError):
            stored = RunSettings.from_config(_read_stored(RunFiles(other).config))
            if not differences(deciding_settings(stored), deciding_settings(settings)) and other != folder:
                return other
    return None
