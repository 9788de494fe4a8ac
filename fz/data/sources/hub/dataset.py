"""Which hub dataset a source names, and how WikiText's lines become articles."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from fz.data.sources.named import HUB_DATASETS, HubDataset
from fz.data.sources.source import HUB_PREFIX, Source
from fz.errors import FzError

_ARTICLE_TITLE = re.compile(r" = [^=].* = \n?")


def hub_dataset(source: Source) -> HubDataset:
    """Return the layout of a named corpus or of any other hub dataset, with the user's choices applied."""
    repository = source.source.removeprefix(HUB_PREFIX).removeprefix("//datasets/")
    dataset = HUB_DATASETS.get(source.source, HubDataset(repository=repository))
    if source.subset and dataset.data_files:
        raise FzError(f"{source.source} has no subsets. Leave the subset setting out.")
    return replace(dataset, subset=source.subset or dataset.subset, column=source.column or dataset.column)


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
