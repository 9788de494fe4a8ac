"""Stream documents from a dataset on the Hugging Face hub.

`datasets` runs in a child process (`fz.data.sources.hub_stream`). It would otherwise load torch, and its
reader threads can abort or hang the interpreter at exit once a stream has been left unfinished.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import asdict, replace

from fz.data.sources.columns import cell_text
from fz.data.sources.named import HUB_DATASETS, HubDataset
from fz.data.sources.reading import Document, Ledger
from fz.data.sources.source import HUB_PREFIX, Source
from fz.errors import FzError

_ARTICLE_TITLE = re.compile(r" = [^=].* = \n?")
_CHILD_SETTINGS = {"USE_TORCH": "0", "USE_TF": "0", "USE_JAX": "0", "HF_HUB_ETAG_TIMEOUT": "30"}


def hub_dataset(source: Source) -> HubDataset:
    """Return the layout of a named corpus or of any other hub dataset, with the user's choices applied."""
    repository = source.source.removeprefix(HUB_PREFIX).removeprefix("//datasets/")
    dataset = HUB_DATASETS.get(source.source, HubDataset(repository=repository))
    if source.subset and dataset.data_files:
        raise FzError(f"{source.source} has no subsets. Leave the subset setting out.")
    return replace(dataset, subset=source.subset or dataset.subset, column=source.column or dataset.column)


def read_hub(dataset: HubDataset, split: str, ledger: Ledger) -> Generator[Document, None, None]:
    """Yield the documents of "train" or "validation". A dataset may have none of the latter."""
    if split == "validation" and dataset.train_only:
        return
    with closing(_stream(dataset, split)) as values:
        cells = (
            cell_text(value, f"{dataset.repository}, {split} row {number}", ledger)
            for number, value in enumerate(values, 1)
        )
        texts: Iterable[str] = (text for text in cells if text is not None)
        yield from (Document([text]) for text in (join_articles(texts) if dataset.rows_are_lines else texts))


def join_articles(rows: Iterable[str]) -> Iterator[str]:
    """Join WikiText's rows, in which an empty one is a blank line and ` = Title = ` opens an article."""
    lines: list[str] = []
    for row in rows:
        # A title stands between blank lines, unlike the legend of a table, which can look the same.
        if not row.strip() and len(lines) > 1 and lines[-2].isspace() and _ARTICLE_TITLE.fullmatch(lines[-1]):
            if (article := "".join(lines[:-1])).strip():
                yield article
            del lines[:-1]
        lines.append(row if row.endswith("\n") else row + "\n")
    if lines:
        yield "".join(lines)


def _stream(dataset: HubDataset, split: str) -> Generator[object, None, None]:
    command = [sys.executable, "-P", "-m", "fz.data.sources.hub_stream", json.dumps(asdict(dataset)), split]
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
                if kind == "end":
                    return
                if kind == "error":
                    raise FzError(value)
                yield value
            status = child.wait()
            log.seek(0)
            last_words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise FzError(
                f"The process that reads {dataset.repository} stopped with status {status} ({last_words}). "
                "Check that memory has not run out, and try again."
            )
        finally:
            child.kill()
