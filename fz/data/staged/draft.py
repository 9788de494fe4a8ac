"""A corpus while it is being staged: a hidden folder that a killed job leaves for the next to go on with."""

import json
import os
import secrets
import shutil
import time
from pathlib import Path
from typing import Any

from fz.data.staged.corpus import MANIFEST
from fz.locking import Lock
from fz.storage import write_json

_VERSION = 1
MIN_SAVE_SECONDS = 0.05
WORK_PER_SAVE = 30  # so that saving takes a small share of the time on any file system


class Draft:
    """The draft of the corpus at `target`. Its writer holds `lock`.

    Attributes:
        folder: Where the corpus's files grow.
        scratch: A folder for what is not part of the finished corpus.
    """

    def __init__(self, target: Path, lock: Lock) -> None:
        self._target, self._lock = target, lock
        # Under a new name, the draft is out of the reach of a suspended job that has lost the lock.
        self.folder = target.with_name(f".{target.name}.draft-{secrets.token_hex(4)}")
        self.scratch = self.folder / "scratch"
        self._progress = self.scratch / "progress.json"
        for earlier in sorted(target.parent.glob(f".{target.name}.draft*")):
            shutil.rmtree(self.folder, ignore_errors=True)
            earlier.rename(self.folder)
        self.scratch.mkdir(parents=True, exist_ok=True)
        (self.folder / MANIFEST).unlink(missing_ok=True)
        self._next_save = 0.0

    def saved_progress(self) -> dict[str, Any] | None:
        """Return what an earlier job last saved, if that is whole."""
        try:
            progress = json.loads(self._progress.read_bytes())
        except (OSError, ValueError):
            return None
        return progress if isinstance(progress, dict) and progress.get("format_version") == _VERSION else None

    def has_progress(self) -> bool:
        """Tell whether there is anything for a later job to go on from."""
        return self._progress.exists()

    def is_save_due(self) -> bool:
        """Tell whether enough work has been done since the last save."""
        return time.monotonic() >= self._next_save

    def save(self, progress: dict[str, Any]) -> None:
        """Record how far staging is. Nothing waits for the disk: checksums tell the next job what arrived."""
        started = time.monotonic()
        self._lock.check()
        partial = self._progress.with_suffix(".partial")
        partial.write_text(json.dumps({"format_version": _VERSION, **progress}))
        partial.replace(self._progress)
        now = time.monotonic()
        self._next_save = now + max(MIN_SAVE_SECONDS, WORK_PER_SAVE * (now - started))

    def publish(self, manifest: dict[str, Any]) -> None:
        """Make the draft the corpus, once all of it is on the disk."""
        paths = [path for path in sorted(self.folder.glob("[!.]*")) if path.is_file()]
        for path in paths:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        self._lock.check()
        write_json(
            self.folder / MANIFEST, manifest | {"file_bytes": {path.name: path.stat().st_size for path in paths}}
        )
        shutil.rmtree(self._target, ignore_errors=True)
        self.folder.rename(self._target)
        shutil.rmtree(self._target / self.scratch.name, ignore_errors=True)

    def discard(self) -> None:
        """Delete the draft."""
        shutil.rmtree(self.folder, ignore_errors=True)
