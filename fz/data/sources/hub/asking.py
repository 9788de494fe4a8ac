"""Run `fz.data.sources.hub.child`, and take its answers."""

import io
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Generator
from dataclasses import asdict
from typing import Any

from fz.data.sources.context import InterruptedReadingError
from fz.data.sources.named import HubDataset
from fz.errors import FzError
from fz.terminal import note

_CHILD_SETTINGS = {"USE_TORCH": "0", "USE_TF": "0", "USE_JAX": "0", "HF_HUB_ETAG_TIMEOUT": "30"}


def ask_datasets(dataset: HubDataset, split: str = "") -> Generator[Any, None, None]:
    """Yield the listing of a dataset or, given a split, its rows."""
    command = [sys.executable, "-P", "-m", "fz.data.sources.hub.child", json.dumps(asdict(dataset)), split]
    environment = {**os.environ, **_CHILD_SETTINGS}
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, env=environment
        ) as child,
    ):
        try:
            for line in child.stdout or ():
                if not line.endswith(b"\n"):
                    break
                kind, value = json.loads(line)
                if kind == "value":
                    yield value
                elif kind == "note":
                    note(value)
                elif kind == "end":
                    return
                else:
                    raise InterruptedReadingError(value) if kind == "failure" else FzError(value)
            status = child.wait()
            log.seek(0)
            last_words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise InterruptedReadingError(
                f"The process that reads {dataset.repository} stopped with status {status} ({last_words}). "
                "Check that memory has not run out, and try again."
            )
        finally:
            child.kill()


class StreamedRows(io.RawIOBase):
    """The rows that `datasets` reads from a split, as a file of JSON lines."""

    def __init__(self, dataset: HubDataset, split: str) -> None:
        self._rows, self._line = ask_datasets(dataset, split), io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if num_bytes := self._line.readinto(buffer):
            return num_bytes
        row = next(self._rows, None)
        self._line = io.BytesIO(b"" if row is None else json.dumps(row).encode() + b"\n")
        return self._line.readinto(buffer)

    def close(self) -> None:
        self._rows.close()
        super().close()
