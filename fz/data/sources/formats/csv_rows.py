"""Read texts from CSV and TSV files as spreadsheets write them. Every cell stays text."""

import csv
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, Self

from fz.data.sources.context import MAX_ROW_CHARS, ReadContext
from fz.data.sources.files.decoding import TextFile, row_too_long, split_lines
from fz.data.sources.files.entry import Entry
from fz.data.sources.formats.csv_header import CsvHeader, find_dialect, find_header, looks_like_a_name, num_filled
from fz.data.sources.formats.text_rows import Row, row_texts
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
        elif len(cells) > 1 and cells == header.cells:  # in a single column, the header's word may be a text too
            continue
        elif num_filled(cells):
            yield row._replace(value={name: cells[index] for name, index in index_of.items() if index < len(cells)})


def _rows(entry: Entry, lines: Iterator[str], number: int, start: int, dialect: dict[str, Any]) -> Iterator[Row]:
    """Yield each row's cells. Lines that a stray quote swallowed get a second reading, but no third."""
    feed = _LineFeed(entry, lines, number, start)
    reader = csv.reader(feed, **dialect)
    while True:
        is_first_reading = feed.is_first_reading()
        try:
            yield Row(feed.number, feed.start if is_first_reading else None, next(reader))
        except StopIteration:
            return
        except csv.Error as error:
            yield Row(feed.number, None, BrokenRowError(f"a quote is unclosed or misplaced ({error})"))
            if is_first_reading:
                feed.put_back_all_but_one()
            reader = csv.reader(feed, **dialect)
        feed.end_row()


class _LineFeed:
    """Hands lines to `csv.reader`, and keeps those of the row that it is reading.

    Attributes:
        number: The line at which that row begins.
        start: The characters before that line.
    """

    def __init__(self, entry: Entry, lines: Iterator[str], number: int, start: int) -> None:
        self._entry, self._lines, self.number, self.start = entry, lines, number, start
        self._row: list[str] = []
        self._put_back: deque[str] = deque()
        self._row_chars = self._first_new_line = 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        line = self._put_back.popleft() if self._put_back else next(self._lines)
        self._row.append(line)
        self._row_chars += len(line)
        if self._row_chars > MAX_ROW_CHARS:
            raise row_too_long(f"{self._entry}, line {self.number}")
        return line

    def is_first_reading(self) -> bool:
        return self.number >= self._first_new_line

    def put_back_all_but_one(self) -> None:
        self._first_new_line = self.number + len(self._row)
        self._put_back.extend(self._row[1:])
        del self._row[1:]

    def end_row(self) -> None:
        self.number += len(self._row)
        self.start += sum(map(len, self._row))
        self._row.clear()
        self._row_chars = 0
