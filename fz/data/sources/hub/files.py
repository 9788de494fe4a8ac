"""List the files of a hub dataset at one revision, and say what reading them will cost."""

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

import httpx2

from fz.data.sources.context import InterruptedReadingError
from fz.data.sources.files.entry import Entry
from fz.data.sources.files.layout import SplitFiles, choose_splits
from fz.data.sources.hub.asking import StreamedRows, ask_datasets
from fz.data.sources.hub.client import PatientClient
from fz.data.sources.hub.remote import RemoteFile
from fz.data.sources.named import DOWNLOAD_BYTES_PER_CHAR, HUB_DATASETS, PYTHON_STDLIB, HubDataset
from fz.errors import FzError
from fz.quantities import size
from fz.storage import read_json, write_json
from fz.terminal import note

_ANSWER_SECONDS = 8
_OFFLINE_VARIABLES = ("HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE", "TRANSFORMERS_OFFLINE")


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
        yield SplitFiles(entries(train), entries(str(validation)) if has_validation else []), listing["builder"]


def check_cost(dataset: HubDataset, files: SplitFiles, max_chars: int | None, num_staged: int, folder: Path) -> None:
    """Say how much will be downloaded, and refuse if the rest of the text cannot fit in `folder`."""
    entries = files.train + files.validation
    total = sum(entry.size for entry in entries)
    if not total:
        return
    message = f"{dataset.repository} has {size(total)} in {len(entries):,} file{'s' * (len(entries) != 1)}."
    if max_chars is None:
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


def _get(client: PatientClient, path: str, headers: dict[str, str], **options: Any) -> httpx2.Response:
    from huggingface_hub.utils import build_hf_headers

    endpoint = os.environ.get("HF_ENDPOINT", "https://huggingface.co").rstrip("/")
    return client.get(f"{endpoint}/{quote(path)}", headers=build_hf_headers() | headers, **options)


def _revision(client: PatientClient, repository: str) -> str:
    """Return the dataset's newest commit. This first request also finds out whether there is a network."""
    # A name such as `data/stories` may have been meant as a path.
    is_named = any(repository == known.repository for known in HUB_DATASETS.values())
    opening = "" if is_named else f"No such file or folder: {repository}. Check the path, if it is one. "
    try:
        if any(os.environ.get(name, "").upper() in ("1", "ON", "YES", "TRUE") for name in _OFFLINE_VARIABLES):
            raise httpx2.ConnectError("offline mode is on")
        response = _get(client, f"api/datasets/{repository}", {}, params={"expand": "sha"}, timeout=_ANSWER_SECONDS)
        if response.status_code not in (400, 401, 404):
            return str(response.raise_for_status().json()["sha"])
    except InterruptedReadingError:
        raise
    except (httpx2.HTTPError, httpx2.InvalidURL, ValueError, LookupError, TypeError) as error:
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
        return io.BufferedReader(StreamedRows(dataset, split))

    def open_file(name: str, num_bytes: int) -> io.BufferedReader:
        get = partial(_get, client, f"datasets/{dataset.repository}/resolve/{listing['revision']}/{name}")
        return io.BufferedReader(RemoteFile(f"{dataset.repository}/{name}", num_bytes, get))

    root, files = PurePosixPath(dataset.repository), listing["splits"][split]
    if files is None:
        return [Entry(root / f"{split}.jsonl", 0, open_rows, is_seekable=False)]
    return [
        Entry(root / name, num_bytes, partial(open_file, name, num_bytes), is_remote=True) for name, num_bytes in files
    ]
