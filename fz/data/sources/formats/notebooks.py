"""Read a Jupyter notebook as the source of its cells."""

from collections.abc import Iterator
from typing import Any

from fz.data.sources.context import BrokenFileError, ReadContext
from fz.data.sources.files.decoding import TextFile
from fz.data.sources.files.entry import Entry
from fz.data.sources.formats.json_scanner import JsonScanner
from fz.data.sources.rows.cells import MISSING, follow
from fz.data.sources.rows.shape import Column, row_text


def read_notebook_texts(entry: Entry, context: ReadContext) -> Iterator[str]:
    """Yield one text: every cell's source, with a blank line between cells."""
    scanner = JsonScanner(entry, TextFile(entry, context.source.encoding, context.ledger).chunks())
    if not scanner.peek():  # as Jupyter leaves a notebook that was never saved
        yield ""
        return
    _, notebook = scanner.value()
    sources = [_source(entry, cell) for cell in _cells(entry, notebook)]
    context.ledger.read_as("the source of a notebook's cells")
    joined = "\n\n".join(source.rstrip("\n") for source in sources if source.strip())
    if (text := row_text(joined, [Column(())], str(entry), context)) is not None:
        yield text


def _cells(entry: Entry, notebook: Any) -> list[Any]:
    cells = follow(notebook, ["cells"])
    if cells is MISSING and isinstance(sheets := follow(notebook, ["worksheets", "cells"]), list):  # format 3
        cells = [cell for sheet in sheets if isinstance(sheet, list) for cell in sheet]
    if not isinstance(notebook, dict) or not isinstance(cells, list):
        raise BrokenFileError(f"{entry} is not a notebook: it has no list of cells")
    return cells


def _source(entry: Entry, cell: Any) -> str:
    source = follow(cell, ["source"])
    if source is MISSING:
        source = follow(cell, ["input"])  # a code cell of format 3
    lines = source if isinstance(source, list) else [source]
    if not all(isinstance(line, str) for line in lines):
        raise BrokenFileError(f"{entry} has a cell without a source")
    return "".join(lines).replace("\r\n", "\n")
