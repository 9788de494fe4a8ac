"""Read texts from CSV and TSV files as spreadsheets write them. Every cell stays text."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from statistics import mode
from typing import Any, NamedTuple, Self

from fz.data.sources.columns import CONVERSATION_NAMES, JOINED_NAMES, TEXT_NAMES, NoTextColumnError, survey
from fz.data.sources.context import MAX_ROW_CHARS, Entry, ReadContext
from fz.data.sources.decoding import read_text, row_too_long, split_lines
from fz.data.sources.rows import BrokenRowError, plain_name
from fz.data.sources.text_rows import Row

_USUAL_NAMES = (*TEXT_NAMES, *CONVERSATION_NAMES, *(names[0] for names in JOINED_NAMES))
_HEADER_SAMPLE_ROWS = 50
_MAX_TITLE_ROWS = 15
_LONG_SAMPLE_CHARS = 100_000
_NO_DELIMITER = "\udc00"  # no decoded text holds it, so a table of one column keeps its commas
_DOUBLED_QUOTES = re.compile(r'(?:^|\t)"[^"]*+(?:""[^"]*+)++"(?=\t|$)', re.MULTILINE)  # as only quoting writes a cell
_NAME = re.compile(r"[^\W\d][\w-]*( [\w-]+)?")


class _Rank(NamedTuple):
    """How convincing a row is as the header. Each field counts only where those before it are equal."""

    names_the_text: bool
    heads_a_table: bool
    is_widest_so_far: bool
    fits_its_table: bool
    earliness: int
    num_cells: int


class CsvHeader(NamedTuple):
    """A row that may be the header, given a delimiter."""

    rank: _Rank
    delimiter: str
    cells: list[str]
    num_lines: int  # up to its end, with any title


def csv_rows(entry: Entry, context: ReadContext) -> Iterator[Row]:
    """Return the rows below the header, each with its cells by name."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARS))
    chunks = read_text(entry, context.source.encoding)
    head = next(chunks)
    header = find_header(head, entry.suffix, context.source.column)
    if header is None:
        return iter(())
    named = [name for cell in header.cells if (name := cell.strip())]
    if context.source.column is None and len(named) == 1 and not looks_like_a_name(named[0]):
        raise NoTextColumnError(f"{entry}, which needs a header row,", survey([{named[0]: None}]))
    lines = islice(split_lines(entry, chain([head], chunks)), header.num_lines, None)
    rows = _rows(entry, lines, header.num_lines + 1, find_dialect(head, header))
    return _named_cells(rows, header)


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


def _rows(entry: Entry, lines: Iterator[str], number: int, dialect: dict[str, Any]) -> Iterator[Row]:
    """Yield each row's cells. Lines that a stray quote swallowed get a second reading, but no third."""
    feed = _LineFeed(entry, lines, number)
    reader = csv.reader(feed, **dialect)
    while True:
        is_first_reading = feed.is_first_reading()
        try:
            yield Row(feed.number, next(reader))
        except StopIteration:
            return
        except csv.Error as error:
            yield Row(feed.number, BrokenRowError(f"a quote is unclosed or misplaced ({error})"))
            if is_first_reading:
                feed.put_back_all_but_one()
            reader = csv.reader(feed, **dialect)
        feed.end_row()


class _LineFeed:
    """Hands lines to `csv.reader`, and keeps those of the row that it is reading, which begins at line `number`."""

    def __init__(self, entry: Entry, lines: Iterator[str], number: int) -> None:
        self._entry, self._lines, self.number = entry, lines, number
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
        self._row.clear()
        self._row_chars = 0


def find_header(head: str, suffix: str, column: str | None) -> CsvHeader | None:
    """Return the most convincing header in the start of a file, unless that is blank."""
    delimiters = "\t,;|" if suffix in (".tsv", ".tab") else ",;\t|"
    candidates = [header for each in delimiters for header in _headers(head, each, column)]
    return max(candidates, key=lambda candidate: candidate.rank, default=None)


def looks_like_a_name(cell: str) -> bool:
    """Tell a column's name from a row of text."""
    return _NAME.fullmatch(cell) is not None


def num_filled(row: list[str]) -> int:
    """Count the cells that are not blank."""
    return sum(1 for cell in row if cell.strip("\x1a").strip())


def _headers(head: str, delimiter: str, column: str | None) -> Iterator[CsvHeader]:
    """Yield each of the first rows as a possible header, given the delimiter."""
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    rows = list(islice(((row, reader.line_num) for row in reader if num_filled(row)), _HEADER_SAMPLE_ROWS))
    wanted = [plain_name(name) for name in (column, *re.split("[,.]", column))] if column else _USUAL_NAMES
    cells = [row for row, _ in rows]
    for position, (row, num_lines) in enumerate(rows[:_MAX_TITLE_ROWS]):
        rank = _rank(row, cells[:position], cells[position + 1 :], wanted)
        yield CsvHeader(rank, delimiter, row, num_lines)


def _rank(row: list[str], above: list[list[str]], below: list[list[str]], wanted: Sequence[str]) -> _Rank:
    names = {plain_name(cell) for cell in row}
    all_look_like_names = all(_NAME.fullmatch(name) for name in names if name)
    has_several_cells = num_filled(row) > 1
    is_widest_so_far = all(num_filled(earlier) < num_filled(row) for earlier in above)  # a title is narrower
    fits_rows_below = bool(below) and mode(map(len, below)) == len(row)

    # A row of data may hold a word such as "code" too, so an unlikely header needs more evidence.
    if not is_widest_so_far:  # as data would be, so only the first choice counts: "text", or the column asked for
        names_the_text = wanted[0] in names and not any(name.isdigit() for name in names)
    elif above and has_several_cells and not fits_rows_below:  # such as a text with a comma, in a single column
        names_the_text = not names.isdisjoint(wanted) and all_look_like_names
    else:
        names_the_text = not names.isdisjoint(wanted)

    if not has_several_cells:
        heads_a_table = False
    elif names_the_text or not above:
        heads_a_table = True
    elif _NAME.fullmatch(above[0][0].strip()):  # that may head a single column, whose texts hold the delimiter
        heads_a_table = fits_rows_below and all_look_like_names
    else:
        heads_a_table = fits_rows_below

    fits_its_table = heads_a_table and fits_rows_below
    return _Rank(names_the_text, heads_a_table, is_widest_so_far, fits_its_table, -len(above), len(row))


def find_dialect(head: str, header: CsvHeader) -> dict[str, Any]:
    """Return the arguments for `csv.reader`."""
    *above, body = head.split("\n", header.num_lines)
    header_has_line_end = len(above) == header.num_lines  # or else the file ends with it
    header_line = above[-1] if header_has_line_end else body
    dialect: dict[str, Any] = {
        "delimiter": header.delimiter if len(header.cells) > 1 else _NO_DELIMITER,
        "skipinitialspace": header.delimiter + " " in header_line,
        "strict": True,
    }
    if header.delimiter == "\t" and not _DOUBLED_QUOTES.search(body):
        # Spreadsheets quote a TSV's cells; most programs do not, and a quote is then part of the text.
        reader = csv.reader(io.StringIO(body), **dialect)
        try:
            deque(reader, maxlen=0)
        except csv.Error as error:
            sample_ends_in_a_cell = "end of data" in str(error) and len(head) > _LONG_SAMPLE_CHARS
            if not sample_ends_in_a_cell:
                dialect["quoting"] = csv.QUOTE_NONE
    return dialect
