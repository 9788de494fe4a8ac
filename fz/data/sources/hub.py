"""Datasets on the Hugging Face hub, as files that the usual readers can open."""

import io
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

from huggingface_hub.utils import build_hf_headers

from fz.data.sources.context import Entry, InterruptedReadingError
from fz.data.sources.hub_client import PatientClient, httpx
from fz.data.sources.listing import SplitFiles, choose_splits, is_test_name
from fz.data.sources.source import DOWNLOAD_BYTES_PER_CHAR, HUB_DATASETS, PYTHON_STDLIB, HubDataset
from fz.errors import FzError
from fz.runtime.formatting import size
from fz.runtime.storage import read_json, write_json
from fz.runtime.terminal import note

_ANSWER_SECONDS = 8
_OFFLINE_VARIABLES = ("HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE", "TRANSFORMERS_OFFLINE")
_CHILD_SETTINGS = {"USE_TORCH": "0", "USE_TF": "0", "USE_JAX": "0", "HF_HUB_ETAG_TIMEOUT": "30"}
_MAX_AHEAD_BYTES = 8 << 20
_MIN_AHEAD_BYTES = 16 << 10


@contextmanager
def open_hub_files(dataset: HubDataset, listing_path: Path) -> Iterator[tuple[SplitFiles, str]]:
    """Yield the dataset's files, and the name of their format in `datasets`.

    The listing is kept at `listing_path`, so that a resumed staging reads the same revision.
    """
    with PatientClient() as client:
        revision = _revision(client, dataset.repository)
        try:
            listing = read_json(listing_path, "list of files")
        except FzError:
            with closing(ask_datasets(dataset)) as answers:
                listing = next(answers) | {"revision": revision}
            write_json(listing_path, listing)
        train, validation = choose_splits(dataset.repository, list(listing["splits"]))
        entries = partial(_entries, client, dataset, listing)
        has_validation = validation is not None and not dataset.train_only
        yield (
            SplitFiles(entries(train), entries(str(validation)) if has_validation else [], is_test_name(train)),
            listing["builder"],
        )


def check_cost(dataset: HubDataset, files: SplitFiles, max_chars: float, num_staged: int, folder: Path) -> None:
    """Say how much will be downloaded, and refuse if the rest of the text cannot fit in `folder`."""
    entries = files.train + files.validation
    total = sum(entry.size for entry in entries)
    if not total:
        return
    message = f"{dataset.repository} has {size(total)} in {len(entries):,} file{'s' * (len(entries) != 1)}."
    if max_chars == math.inf:
        note(f"{message} They are downloaded only as far as max_documents needs.")
        return
    bytes_per_char = DOWNLOAD_BYTES_PER_CHAR.get(dataset.repository, 1.0)
    num_chars = min(max_chars, total / bytes_per_char)
    needed = max(num_chars - num_staged, 0)
    note(f"{message} Expect to download about {size(needed * bytes_per_char)}, and to store about {size(needed)}.")
    if (free := shutil.disk_usage(folder).free) < needed:
        raise InterruptedReadingError(
            f"{dataset.repository} needs about {size(needed)} in the cache, but only {size(free)} are free at "
            f"{folder.parent}. Free some space, lower max_chars, or choose another cache_dir."
        )


def _get(client: PatientClient, path: str, headers: dict[str, str], **options: Any) -> Any:
    endpoint = os.environ.get("HF_ENDPOINT", "https://huggingface.co").rstrip("/")
    return client.get(f"{endpoint}/{quote(path)}", headers=build_hf_headers() | headers, **options)


def _revision(client: PatientClient, repository: str) -> str:
    """Return the dataset's newest commit. This first request also finds out whether there is a network."""
    # A name such as `data/stories` may have been meant as a path.
    is_named = any(repository == known.repository for known in HUB_DATASETS.values())
    opening = "" if is_named else f"No such file or folder: {repository}. Check the path, if it is one. "
    try:
        if any(os.environ.get(name, "").upper() in ("1", "ON", "YES", "TRUE") for name in _OFFLINE_VARIABLES):
            raise httpx.ConnectError("offline mode is on")
        response = _get(client, f"api/datasets/{repository}", {}, params={"expand": "sha"}, timeout=_ANSWER_SECONDS)
        if response.status_code not in (400, 401, 404):
            return str(response.raise_for_status().json()["sha"])
    except InterruptedReadingError:
        raise
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, LookupError, TypeError) as error:
        cause = str(error).strip().partition("\n")[0] or "no answer"
        raise InterruptedReadingError(
            f"{opening}Cannot reach the Hugging Face hub to read {repository} ({cause}). Check the network, "
            f"or use a source that works offline: {PYTHON_STDLIB}, or a local file, folder or glob."
        ) from error
    raise InterruptedReadingError(
        f"{opening}The hub has no dataset {repository} that you may read. Check the name, "
        "and log in with `hf auth login` if it is private or gated."
    )


def _entries(client: PatientClient, dataset: HubDataset, listing: dict[str, Any], split: str) -> list[Entry]:
    def open_rows() -> io.BufferedReader:
        return io.BufferedReader(_BlockFile(_json_lines(dataset, split)))

    def open_file(name: str, num_bytes: int) -> io.BufferedReader:
        get = partial(_get, client, f"datasets/{dataset.repository}/resolve/{listing['revision']}/{name}")
        return io.BufferedReader(RemoteFile(f"{dataset.repository}/{name}", num_bytes, get))

    root, files = PurePosixPath(dataset.repository), listing["splits"][split]
    if files is None:
        return [Entry(root / f"{split}.jsonl", 0, open_rows, is_seekable=False, stamp=listing["revision"])]
    return [
        Entry(root / name, num_bytes, partial(open_file, name, num_bytes), is_remote=True, stamp=blob)
        for name, num_bytes, blob in files
    ]


def _json_lines(dataset: HubDataset, split: str) -> Generator[bytes, None, None]:
    with closing(ask_datasets(dataset, split)) as rows:
        for row in rows:
            yield json.dumps(row).encode() + b"\n"


def ask_datasets(dataset: HubDataset, split: str = "") -> Generator[Any, None, None]:
    """Yield the listing of a dataset or, given a split, its rows."""
    command = [sys.executable, "-P", "-m", "fz.data.sources.hub_worker", json.dumps(asdict(dataset)), split]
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


class _BlockFile(io.RawIOBase):
    """Blocks of bytes as a file. An empty block ends it."""

    def __init__(self, blocks: Generator[bytes, None, None]) -> None:
        self._blocks, self._block = blocks, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if num_bytes := self._block.readinto(buffer):
            return num_bytes
        self._block = io.BytesIO(next(self._blocks, b""))
        return self._block.readinto(buffer)

    def close(self) -> None:
        self._blocks.close()
        super().close()


class RemoteFile(io.RawIOBase):
    """The longer it is read without a jump, the further it reads ahead.

    A file of `HfFileSystem` will not do: it gives wrong bytes from a mirror that ignores ranges.

    Args:
        get: Sends a GET request with these further headers, and returns the response.
    """

    def __init__(self, label: str, size: int, get: Callable[[dict[str, str]], Any]) -> None:
        self._label, self._size, self._get = label, size, get
        self._position = self._run_start = 0
        self._fetched, self._fetched_start = b"", 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if position != self._position:
            self._position = self._run_start = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if not 0 <= self._position - self._fetched_start < len(self._fetched):
            ahead = min((self._position - self._run_start) // 4, _MAX_AHEAD_BYTES)
            self._fetch(max(len(buffer), ahead, _MIN_AHEAD_BYTES))
        offset = self._position - self._fetched_start
        data = self._fetched[offset : offset + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _fetch(self, num_bytes: int) -> None:
        last = min(self._position + num_bytes, self._size) - 1
        response = self._get({"Range": f"bytes={self._position}-{last}", "Accept-Encoding": "identity"})
        if response.status_code == 403 and response.history and "X-Error-Code" not in response.headers:
            raise InterruptedReadingError(
                f"The hub grants {self._label}, but its storage at {response.url.host} keeps refusing it (403). "
                "Check that no proxy or firewall blocks that host, and run the same command to go on."
            )
        if response.status_code in (401, 403):
            raise InterruptedReadingError(
                f"The hub refuses to give {self._label} ({response.status_code}). Accept the dataset's terms on its "
                "page, and log in with `hf auth login`."
            )
        if response.status_code not in (200, 206):
            raise FzError(f"The hub does not give {self._label} ({response.status_code}). Run the command again.")
        is_whole = response.status_code == 200  # a mirror may ignore ranges
        self._fetched, self._fetched_start = response.content, 0 if is_whole else self._position
        if self._fetched_start + len(self._fetched) <= self._position:
            raise FzError(f"{self._label} is shorter than the hub said. Run the command again.")
