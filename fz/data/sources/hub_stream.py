"""The child process of `fz.data.sources.hub`: write one split's text column to standard output.

Each line is a JSON pair: `["row", value]` for each row, then `["end", null]` or `["error", message]`.
"""

import json
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

from fz.data.sources.columns import choose_column
from fz.data.sources.named import HUB_DATASETS, PYTHON_STDLIB, HubDataset
from fz.errors import FzError

_ANSWER_SECONDS = 8
_BATCH_ROWS = 256
_SPLIT_NAMES = {"train": ("train",), "validation": ("validation", "valid", "val", "dev")}


def main(dataset: HubDataset, split: str) -> None:
    """Stream a split, and leave without waiting for the threads of `datasets`."""
    output, sys.stdout = sys.stdout, sys.stderr
    try:
        _check_access(dataset.repository)
        for value in _values(dataset, split):
            output.write(json.dumps(["row", value], default=lambda other: {}) + "\n")
        last = ["end", None]
    except FzError as error:
        last = ["error", str(error)]
    except Exception as error:  # `datasets` and its readers have no common base class
        last = [
            "error",
            f"Cannot read the hub dataset {dataset.repository}: {str(error).strip() or repr(error)}\n"
            "Check the subset setting and the connection, or download its files and give their folder.",
        ]
    print(json.dumps(last), file=output, flush=True)
    os._exit(0)


def _check_access(repository: str) -> None:
    """Ask the hub once, against a deadline, since `datasets` would retry for minutes."""
    from huggingface_hub import HfApi, errors

    api = HfApi()
    # A name such as `data/stories` may have been meant as a path.
    is_named = any(repository == known.repository for known in HUB_DATASETS.values())
    opening = "" if is_named else f"No such file or folder: {repository}. Check the path, if it is one. "
    try:
        if os.environ.get("HF_DATASETS_OFFLINE", "").upper() in ("1", "ON", "YES", "TRUE"):
            raise errors.OfflineModeIsEnabled
        ThreadPoolExecutor().submit(api.dataset_info, repository, expand=["sha"]).result(_ANSWER_SECONDS)
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise FzError(
            f"{opening}The hub has no dataset {repository} that you may read. Check the name, "
            "and log in with `hf auth login` if it is private or gated."
        ) from error
    except Exception as error:
        is_offline = isinstance(error, errors.OfflineModeIsEnabled)
        cause = "offline mode is on" if is_offline else str(error).strip().partition("\n")[0] or "no answer"
        raise FzError(
            f"{opening}Cannot reach the Hugging Face hub to read {repository} ({cause}). Check the network, "
            f"or use a source that works offline: {PYTHON_STDLIB}, or a local file, folder or glob."
        ) from error


def _values(dataset: HubDataset, split: str) -> Iterator[Any]:
    splits = _load(dataset)
    name = next((name for name in _SPLIT_NAMES[split] if name in splits), None)
    if len(splits) == 1:  # the only split is the corpus, whatever its name
        name = next(iter(splits)) if split == "train" else None
    if name is None and split == "train":
        raise FzError(
            f"{dataset.repository} has no train split, only {', '.join(splits)}. "
            "Download the files that you want, and give their folder."
        )
    if name is None:
        return
    rows = splits[name]
    batches = (rows.decode(False) if rows.features else rows).iter(_BATCH_ROWS)  # images and audio stay bytes
    if (first := next(batches, None)) is None:
        return
    textual = [key for key, values in first.items() if any(isinstance(value, str) for value in values)]
    column = choose_column(dataset.repository, list(first), textual, dataset.column)
    for batch in chain([first], batches):
        for index, value in enumerate(batch[column]):
            if not dataset.path_suffix or batch["path"][index].endswith(dataset.path_suffix):
                yield value


def _load(dataset: HubDataset) -> Any:
    import datasets

    # Both would call hosts other than the hub, which a mirror or a cluster's firewall may not allow.
    datasets.config.USE_PARQUET_EXPORT = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False
    address = f"hf://datasets/{dataset.repository}"
    if dataset.builder:
        files = f"{address}/{dataset.data_files}"
        return datasets.load_dataset(dataset.builder, data_files=files, streaming=True)
    return datasets.load_dataset(address, dataset.subset, data_files=dataset.data_files, streaming=True)


if __name__ == "__main__":
    main(HubDataset(**json.loads(sys.argv[1])), sys.argv[2])
