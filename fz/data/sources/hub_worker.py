"""The child process that asks `datasets` about a dataset, since that library may load torch or hang at exit.

Each line of its output is a JSON pair: `["value", ...]` or `["note", message]`, and at last `["end", null]`,
`["error", message]` or `["failure", message]`.
"""

import json
import os
import sys
from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from typing import Any, NoReturn

from fz.data.sources.hub_client import PatientClient
from fz.data.sources.source import HubDataset

_BATCH_ROWS = 256
_READABLE_BUILDERS = ("parquet", "arrow", "json", "csv", "text")
_HARMLESS_OPTIONS = ("name", "version", "data_dir", "data_files", "description", "features", "default")


def main(dataset: HubDataset, split: str | None) -> None:
    """Send the dataset's files or, given a split, its rows."""
    import huggingface_hub

    sys.stdout = sys.stderr
    huggingface_hub.set_client_factory(partial(_Client, has_answered=True, tell=partial(_send, "note")))
    try:
        builder = _builder(dataset)
        for value in _rows(builder, split) if split else [_listing(dataset, builder)]:
            _send("value", value)
    except Exception as error:  # `datasets` and its readers have no common base class
        _leave(
            "error",
            f"Cannot read the hub dataset {dataset.repository}: {str(error).strip() or repr(error)}\n"
            "Check the subset setting and the connection, or download its files and give their folder.",
        )
    _leave("end", None)


class _Client(PatientClient):
    def give_up(self, message: str) -> NoReturn:
        """Leave at once, since `datasets` may take an error for a missing file, and go on without it."""
        _leave("failure", message)


def _send(kind: str, value: Any) -> None:
    print(json.dumps([kind, value], default=lambda other: None), file=sys.__stdout__, flush=True)


def _leave(kind: str, message: str | None) -> NoReturn:
    _send(kind, message)
    os._exit(0)  # without waiting for the threads of `datasets`


def _builder(dataset: HubDataset) -> Any:
    import datasets

    # Both would call hosts other than the hub, which a mirror or a cluster's firewall may not allow.
    datasets.config.USE_PARQUET_EXPORT = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False
    address = f"hf://datasets/{dataset.repository}"
    if dataset.builder:
        return datasets.load_dataset_builder(dataset.builder, data_files=f"{address}/{dataset.data_files}")
    return datasets.load_dataset_builder(address, dataset.subset, data_files=dataset.data_files)


def _listing(dataset: HubDataset, builder: Any) -> dict[str, Any]:
    """Return each split's files with their sizes and hashes, or none for a split that only `datasets` can read."""
    from huggingface_hub import HfFileSystem

    config, hub = builder.config, HfFileSystem()
    defaults = type(config)()
    options = [field.name for field in fields(config) if field.name not in _HARMLESS_OPTIONS]
    has_options = any(getattr(config, name) != getattr(defaults, name) for name in options)
    is_readable = builder.name in _READABLE_BUILDERS and not has_options
    address = f"hf://datasets/{dataset.repository}"

    def files_of(urls: list[str]) -> list[tuple[str, int, str]] | None:
        if not is_readable or not all(url.startswith((f"{address}/", f"{address}@")) for url in urls):
            return None
        names = [url.removeprefix(address).partition("/")[2] for url in urls]
        return [(name, info["size"], info["blob_id"]) for name, info in zip(names, map(hub.info, urls), strict=True)]

    return {"builder": builder.name, "splits": {str(name): files_of(urls) for name, urls in config.data_files.items()}}


def _rows(builder: Any, split: str) -> Iterator[dict[str, Any]]:
    rows = builder.as_streaming_dataset(split)
    for batch in (rows.decode(False) if rows.features else rows).iter(_BATCH_ROWS):  # images and audio stay bytes
        yield from (dict(zip(batch, cells, strict=True)) for cells in zip(*batch.values(), strict=True))


if __name__ == "__main__":
    main(HubDataset(**json.loads(sys.argv[1])), sys.argv[2] or None)
