"""Read a table's rows whole, for a caller that wants several of their fields and not one text."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fz.data.sources.arrow_rows import table_rows
from fz.data.sources.context import BrokenFileError, ReadContext, Tally, disk_entry
from fz.data.sources.csv_rows import csv_rows
from fz.data.sources.decoding import BinaryFileError
from fz.data.sources.json_rows import json_rows
from fz.data.sources.listing import TABLE_SUFFIXES
from fz.data.sources.rows import BrokenRowError
from fz.data.sources.source import Source
from fz.errors import FzError

TEXT_READERS = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), json_rows),
    **dict.fromkeys((".csv", ".tsv", ".tab"), csv_rows),
}


def read_records(path: Path, names: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Yield where each row is, in words, and its value. `names` are the likely columns, which mark a CSV's header."""
    entry, source = disk_entry(path), Source(source=str(path), column=",".join(names))
    context = ReadContext(source, Tally(skip_broken=False), Path(tempfile.gettempdir()))
    if entry.suffix not in TABLE_SUFFIXES:
        raise FzError(f"{path} is no table. Save it as JSONL, JSON, CSV, TSV, Parquet or Arrow, with that suffix.")
    try:
        if entry.suffix not in TEXT_READERS:
            yield from ((f"{path}, row {number}", row) for number, row in enumerate(table_rows(entry, context), 1))
            return
        for line, value in TEXT_READERS[entry.suffix](entry, context):
            if isinstance(value, BrokenFileError):
                raise value
            if isinstance(value, BrokenRowError):
                raise FzError(f"{path}, line {line}: {value.problem}. Correct it, and save the file as UTF-8.")
            yield f"{path}, line {line}", value
    except BrokenFileError as error:
        raise FzError(f"{error.problem}. Correct the file, or get a new copy.") from error
    except BinaryFileError:
        raise FzError(f"{path} is a binary file, not text. Save it as UTF-8, or give it its true suffix.") from None
