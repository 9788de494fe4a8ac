"""Read texts from JSON lines, from JSON arrays of any length, and from Jupyter notebooks.

A streaming library such as ijson will not do: it gives no lines, turns a lone surrogate into `?`, and refuses the
`NaN` that Python writes.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from fz.data.sources.columns import TEXT_NAMES, count_left_out
from fz.data.sources.context import MAX_NESTING, MAX_ROW_CHARS, BrokenFileError, Document, Entry, ReadContext
from fz.data.sources.decoding import ENCODING_REMEDY, first_invalid, read_text, row_too_long, split_lines
from fz.data.sources.rows import MISSING, BrokenRowError, Column, follow, is_conversation, plain_name, row_document
from fz.data.sources.text_rows import Row, fault_as_row

_SNIFFED_LINES = 20
DECODER = json.JSONDecoder(strict=False, parse_int=Decimal)  # `int` refuses very long numbers
CONTENT = re.compile(r"[^\s\ufeff\x1a]")
TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_NESTING} levels"


class JsonScanner:
    """Decode one JSON value at a time from a stream of text."""

    def __init__(self, entry: Entry, chunks: Iterator[str]) -> None:
        self._entry, self._chunks = entry, chunks
        self._text, self._position, self._line = "", 0, 1

    def peek(self) -> str:
        """Skip whitespace and return the next character, or nothing at the end."""
        while not (match := CONTENT.search(self._text, self._position)):
            self._move_to(len(self._text))
            if not self._read_more():
                return ""
        self._move_to(match.start())
        return match[0]

    def take(self, char: str) -> bool:
        """Consume `char` if it is next."""
        found = self.peek() == char
        self._position += found
        return found

    def value(self) -> tuple[int, Any]:
        """Consume a value, and return it with its line."""
        self.peek()
        while True:
            try:
                value, end = DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                may_be_cut = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                if may_be_cut and self._read_more():
                    continue
                self._move_to(error.pos)
                raise self.error(f"not valid JSON ({error.msg.removesuffix(' at')})") from error
            except RecursionError as error:
                raise self.error(TOO_DEEP) from error
            if is_too_deep(value):
                raise self.error(TOO_DEEP)
            line = self._line
            self._move_to(end)
            return line, value

    def error(self, problem: str) -> BrokenFileError:
        if first_invalid(self._text[max(self._position - 200, 0) : self._position + 200]) is not None:
            problem += ", near bytes that do not decode"
            return BrokenFileError(f"{self._entry}, line {self._line}: {problem}", ENCODING_REMEDY)
        return BrokenFileError(f"{self._entry}, line {self._line}: {problem}")

    def _move_to(self, position: int) -> None:
        self._line += self._text.count("\n", self._position, position)
        self._position = position

    def _read_more(self) -> bool:
        """Double what is unread, so that retrying a long value takes linear time."""
        rest = self._text[self._position :]
        if len(rest) > MAX_ROW_CHARS:
            raise row_too_long(f"{self._entry}, line {self._line}")
        more, num_chars = [], 0
        for chunk in self._chunks:
            more.append(chunk)
            num_chars += len(chunk)
            if num_chars > len(rest):
                break
        if num_chars:
            self._text, self._position = "".join([rest, *more]), 0
        return num_chars > 0


def json_rows(entry: Entry, context: ReadContext) -> Iterator[Row]:
    """Yield each row. The content, not the suffix, tells JSON lines from JSON."""
    chunks = read_text(entry, context.source.encoding)
    head = next(chunks)
    chunks = chain([head], chunks)
    rows = _line_rows(entry, chunks) if _is_line_delimited(head) else _streamed_rows(JsonScanner(entry, chunks))
    rows = fault_as_row(rows)
    first_rows = list(islice(rows, 2))
    if len(first_rows) == 1 and entry.suffix == ".json":
        line, value = first_rows[0]
        key, inner_rows = _unwrap(value, context.source.column)
        if key is not None:
            count_left_out(value | {key: None}, "", [], context.tally)
        first_rows = [Row(line, row) for row in inner_rows]
    return chain(first_rows, rows)


def _is_line_delimited(head: str) -> bool:
    """Tell whether the first row, or failing that most of the next ones, has a line to itself."""
    lines = [line for line in head.lstrip().split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES] if line.strip()]
    if len(lines) == 1:  # it may go on past `head`
        return not lines[0].startswith("[")
    whole = 0
    for number, line in enumerate(lines):
        with suppress(ValueError, RecursionError):
            value = DECODER.decode(line)
            if number == 0 and (not isinstance(value, list) or is_conversation(value)):
                return True
            whole += isinstance(value, dict) and line.startswith("{")
    return whole > 1 or (whole == 1 and lines[0].strip() != "[" and not lines[-1].rstrip().endswith("]"))


def _unwrap(value: Any, column: str | None) -> tuple[str | None, list[Any]]:
    """Return the key and the rows of `{"text": [...]}` or `{"data": [{...}]}`, or else the value as the only row."""
    if not isinstance(value, dict) or any(map(is_conversation, value.values())):
        return None, [value]
    columns = {key: _as_list(inner) for key, inner in value.items()}
    for key, cells in columns.items():
        if plain_name(key) in ((plain_name(column),) if column else TEXT_NAMES):
            return (None, [value]) if cells is None else (key, [_as_row(key, cell) for cell in cells])
    lists = {key: cells for key, cells in columns.items() if cells}
    if len(lists) == len(columns) > 1 and len(set(map(len, lists.values()))) == 1:
        is_by_column = not all(isinstance(cells[0], dict) for cells in lists.values())
        if is_by_column:
            return None, [dict(zip(lists, cells, strict=True)) for cells in zip(*lists.values(), strict=True)]
    if column and follow(value, column.split(",")[0].split(".")) is not MISSING:
        return None, [value]
    tables = [(key, cells) for key, cells in lists.items() if isinstance(cells[0], dict) or len(value) == 1]
    return tables[0] if len(tables) == 1 else (None, [value])


def _as_row(key: str, cell: Any) -> Any:
    return cell if isinstance(cell, dict) else {key: cell}


def _as_list(value: Any) -> list[Any] | None:
    if isinstance(value, dict) and all(map(str.isdigit, value)):  # as pandas writes a column
        return list(value.values())
    return value if isinstance(value, list) else None


def _line_rows(entry: Entry, chunks: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(split_lines(entry, chunks), 1):
        if content := CONTENT.search(line):
            yield Row(number, _line_value(line[content.start() :].rstrip()))


def _line_value(line: str) -> Any:
    try:
        value = DECODER.decode(line)
    except json.JSONDecodeError as error:
        if first_invalid(line) is not None:
            return BrokenRowError("some bytes are not valid in the encoding used", ENCODING_REMEDY)
        return BrokenRowError(f"not valid JSON ({error.msg.removesuffix(' at')} at column {error.colno})")
    except RecursionError:
        return BrokenRowError(TOO_DEEP)
    return BrokenRowError(TOO_DEEP) if len(line) > 2 * MAX_NESTING and is_too_deep(value) else value


def _streamed_rows(scanner: JsonScanner) -> Iterator[Row]:
    while scanner.peek():
        if not scanner.take("["):
            yield Row(*scanner.value())
            continue
        while not scanner.take("]"):
            yield Row(*scanner.value())
            if not scanner.take(",") and scanner.peek() != "]":
                raise scanner.error("not valid JSON (Expecting ',' or ']')")


def is_too_deep(value: Any) -> bool:
    """Tell whether a value is nested past the limit."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return False
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    return True


def read_notebook(entry: Entry, context: ReadContext) -> Iterator[Document]:
    """Yield one document: every cell's source, with a blank line between cells."""
    scanner = JsonScanner(entry, read_text(entry, context.source.encoding))
    if not scanner.peek():  # as Jupyter leaves a notebook that was never saved
        yield Document([])
        return
    _, notebook = scanner.value()
    cells = _cells(entry, notebook)
    sources = [_cell_source(entry, cell) for cell in cells]
    context.tally.read_as("the source of a notebook's cells")
    joined = "\n\n".join(source.rstrip("\n") for source in sources if source.strip())
    if document := row_document(joined, [Column(())], str(entry), context):
        count_left_out({"outputs": follow(cells, ["outputs"])}, joined, [], context.tally)
        yield document


def _cells(entry: Entry, notebook: Any) -> list[Any]:
    cells = follow(notebook, ["cells"])
    if cells is MISSING and isinstance(sheets := follow(notebook, ["worksheets", "cells"]), list):  # format 3
        cells = [cell for sheet in sheets if isinstance(sheet, list) for cell in sheet]
    if not isinstance(notebook, dict) or not isinstance(cells, list):
        raise BrokenFileError(f"{entry} is not a notebook: it has no list of cells")
    return cells


def _cell_source(entry: Entry, cell: Any) -> str:
    source = follow(cell, ["source"])
    if source is MISSING:
        source = follow(cell, ["input"])  # a code cell of format 3
    lines = source if isinstance(source, list) else [source]
    if not all(isinstance(line, str) for line in lines):
        raise BrokenFileError(f"{entry} has a cell without a source")
    return "".join(lines).replace("\r\n", "\n")
