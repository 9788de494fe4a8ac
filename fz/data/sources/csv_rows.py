"""Read texts from CSV and TSV files as spreadsheets write them. Every cell stays text."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from fz.data.sources.columns import TEXT_NAMES, NoTextColumnError, cell_text, choose_column, plain_name
from fz.data.sources.decoding import format_suffix, row_too_long, split_lines
from fz.data.sources.reading import MAX_ROW_CHARS, Ledger

_SAMPLE_ROWS = 50
_MAX_TITLE_ROWS = 15
_LONG_SAMPLE_CHARS = 100_000
_NO_DELIMITER = "\udc00"  # no decoded text holds it, so a table of one column keeps its commas
_NAME = re.compile(r"[^\W\d][\w-]*( [\w-]+)?")


class _Rank(NamedTuple):
    """How convincing a row is as the header. Each field counts only where those before it are equal."""

    names_the_text: bool
    heads_a_table: bool
    is_widest_so_far: bool
    fits_its_table: bool
    earliness: int
    num_cells: int


class _Header(NamedTuple):
    rank: _Rank
    delimiter: str
    cells: list[str]
    num_lines: int  # up to its end, with any title


def read_csv_texts(path: Path, chunks: Iterator[str], column: str | None, ledger: Ledger) -> Iterator[str]:
    """Yield the text of each row below the header."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARS))
    head = next(chunks, "")
    delimiters = "\t,;|" if format_suffix(path) in (".tsv", ".tab") else ",;\t|"
    candidates = [header for each in delimiters for header in _headers(head, each, column)]
    if not candidates:
        return
    header = max(candidates, key=lambda candidate: candidate.rank)
    names = [cell.strip() for cell in header.cells]
    named = [name for name in names if name]
    if column is None and len(named) == 1 and not _NAME.fullmatch(named[0]):
        raise NoTextColumnError(f"{path}, which needs a header row,", named, None)
    index = names.index(choose_column(path, named, named, column))
    lines = islice(split_lines(path, chain([head], chunks)), header.num_lines, None)
    for line, row in _rows(path, lines, header.num_lines + 1, _dialect(head, header), ledger):
        where = f"{path}, line {line}"
        if not _filled(row) or (len(row) > 1 and row == header.cells):
            continue
        if len(row) <= index or _filled(row[len(names) :]):
            problem = f"{where}: the header has {len(names)} cells and this row has {len(row)}"
            ledger.broken("row", problem, "Correct it (a cell that holds the delimiter needs quotes)")
        elif (text := cell_text(row[index], where, ledger)) is not None:
            yield text


def _filled(row: list[str]) -> int:
    return sum(1 for cell in row if cell.strip("\x1a").strip())


def _headers(head: str, delimiter: str, column: str | None) -> Iterator[_Header]:
    """Yield each of the first rows as a possible header, given the delimiter."""
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    rows = list(islice(((row, reader.line_num) for row in reader if _filled(row)), _SAMPLE_ROWS))
    wanted = (plain_name(column),) if column else TEXT_NAMES
    cells = [row for row, _ in rows]
    for position, (row, num_lines) in enumerate(rows[:_MAX_TITLE_ROWS]):
        rank = _rank(row, cells[:position], cells[position + 1 :], wanted)
        yield _Header(rank, delimiter, row, num_lines)


def _rank(row: list[str], above: list[list[str]], below: list[list[str]], wanted: Sequence[str]) -> _Rank:
    names = {plain_name(cell) for cell in row}
    all_look_like_names = all(_NAME.fullmatch(name) for name in names if name)
    has_several_cells = _filled(row) > 1
    is_widest_so_far = all(_filled(earlier) < _filled(row) for earlier in above)  # a title is narrower
    fits_rows_below = bool(below) and mode(map(len, below)) == len(row)

    # A row of data may hold a word such as "code" too, so an unlikely header needs more evidence.
    if not is_widest_so_far:
        names_the_text = wanted[0] in names and not any(name.isdigit() for name in names)
    elif above and has_several_cells and not fits_rows_below:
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


def _dialect(head: str, header: _Header) -> dict[str, Any]:
    *above, body = head.split("\n", header.num_lines)
    header_line = above[-1] if len(above) == header.num_lines else body
    dialect: dict[str, Any] = {
        "delimiter": header.delimiter if len(header.cells) > 1 else _NO_DELIMITER,
        "skipinitialspace": header.delimiter + " " in header_line,
        "strict": True,
    }
    if header.delimiter == "\t":
        # Spreadsheets quote a TSV's cells; most programs do not, and a quote is then part of the text.
        sample = body[: body.rfind("\n") + 1] or body
        reader = csv.reader(io.StringIO(sample), **dialect)
        try:
            deque(reader, maxlen=0)
        except csv.Error as error:
            sample_ends_in_a_cell = "end of data" in str(error) and len(head) > _LONG_SAMPLE_CHARS
            if not sample_ends_in_a_cell:
                dialect["quoting"] = csv.QUOTE_NONE
    return dialect


def _rows(
    path: Path, lines: Iterator[str], number: int, dialect: dict[str, Any], ledger: Ledger
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its first line. Lines that a stray quote swallowed get a second reading."""
    taken: list[str] = []
    again: deque[str] = deque()
    num_chars = reread_until = 0

    def feed() -> Iterator[str]:
        nonlocal num_chars
        while line := again.popleft() if again else next(lines, ""):
            taken.append(line)
            num_chars += len(line)
            if num_chars > MAX_ROW_CHARS:
                raise row_too_long(f"{path}, line {number}")
            yield line

    reader = csv.reader(feed(), **dialect)
    while True:
        try:
            yield number, next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            ledger.broken("row", f"{path}, line {number}: a quote is unclosed or misplaced ({error})")
            if number >= reread_until:
                reread_until = number + len(taken)
                again.extend(taken[1:])
                del taken[1:]
            reader = csv.reader(feed(), **dialect)
        number += len(taken)
        taken.clear()
        num_chars = 0
