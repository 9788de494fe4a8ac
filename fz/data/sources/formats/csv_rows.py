"""Read texts from CSV and TSV files as spreadsheets write them. Every cell stays text."""

import csv
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from fz.data.sources.files.decoding import TextFile, row_too_long, split_lines
from fz.data.sources.files.entry import Entry
from fz.data.sources.formats.csv_header import CsvHeader, find_dialect, find_header, looks_like_a_name, num_filled
from fz.data.sources.formats.text_rows import Row, row_texts
from fz.data.sources.reading import MAX_ROW_CHARS, ReadContext
from fz.data.sources.rows.cells import BrokenRowError
from fz.data.sources.rows.choosing import NoTextColumnError
from fz.data.sources.rows.survey import survey


def read_csv_texts(entry: Entry, context: ReadContext) -> Iterator[str]:
    """Yield the text of each row below the header."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARS))
    file = TextFile(entry, context.source.encoding, context.ledger)
    chunks = file.chunks()
    head = next(chunks, "")
    header = find_header(head, entry.suffix, context.source.column)
    if header is None:
        return
    named = [name for cell in header.cells if (name := cell.strip())]
    if context.source.column is None and len(named) == 1 and not looks_like_a_name(named[0]):
        raise NoTextColumnError(f"{entry}, which needs a header row,", survey([{named[0]: None}]))
    if anchor := context.bookmark.anchor:
        first_line, num_chars = anchor["line"], anchor["chars"]
        lines = split_lines(entry, file.chunks(anchor), first_line - 1)
    else:
        lines = split_lines(entry, chain([head], chunks))
        first_line, num_chars = header.num_lines + 1, sum(map(len, islice(lines, header.num_lines)))
    rows = _rows(entry, lines, first_line, num_chars, find_dialect(head, header))
    yield from row_texts(file, _named_cells(rows, header), context)


def _named_cells(rows: Iterator[Row], header: CsvHeader) -> Iterator[Row]:
    """Turn each row into an object, and pass over blank rows and repeats of the header."""
    index_of: dict[str, int] = {}
    for index, cell in enumerate(header.cells):
        if cell.strip():
            index_of.setdefault(cell.strip(), index)
    for row in rows:
        cells = row.value
        if isinstance(cells, BrokenRowError):
            yield row
        elif num_filled(cells[len(header.cells) :]):
            problem = f"the header has {len(header.cells)} cells and this row has {len(cells)}"
            remedy = "Correct it (a cell that holds the delimiter needs quotes)"
            yield row._replace(value=BrokenRowError(problem, remedy))
        elif num_filled(cells) and (len(cells) == 1 or cells != header.cells):
            yield row._replace(value={name: cells[index] for name, index in index_of.items() if index < len(cells)})


def _rows(entry: Entry, lines: Iterator[str], number: int, start: int, dialect: dict[str, Any]) -> Iterator[Row]:
    """Yield each row's cells. Lines that a stray quote swallowed get a second reading."""
    taken: list[str] = []
    again: deque[str] = deque()
    num_chars = reread_until = 0

    def feed() -> Iterator[str]:
        nonlocal num_chars
        while line := again.popleft() if again else next(lines, ""):
            taken.append(line)
            num_chars += len(line)
            if num_chars > MAX_ROW_CHARS:
                raise row_too_long(f"{entry}, line {number}")
            yield line

    reader = csv.reader(feed(), **dialect)
    while True:
        is_first_reading = number >= reread_until
        try:
            yield Row(number, start if is_first_reading else None, next(reader))
        except StopIteration:
            return
        except csv.Error as error:
            yield Row(number, None, BrokenRowError(f"a quote is unclosed or misplaced ({error})"))
            if is_first_reading:
                reread_until = number + len(taken)
                again.extend(taken[1:])
                del taken[1:]
            reader = csv.reader(feed(), **dialect)
        number += len(taken)
        start += sum(map(len, taken))
        taken.clear()
        num_chars = 0
