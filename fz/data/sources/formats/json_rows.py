"""Read texts from JSON lines, and from JSON arrays of any length."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from fz.data.sources.context import MAX_NESTING, ReadContext
from fz.data.sources.files.decoding import ENCODING_REMEDY, TextFile, first_invalid, split_lines
from fz.data.sources.files.entry import Entry
from fz.data.sources.formats.json_scanner import CONTENT, DECODER, TOO_DEEP, JsonScanner, is_too_deep
from fz.data.sources.formats.text_rows import Row, fault_as_row, row_texts
from fz.data.sources.rows.cells import MISSING, BrokenRowError, follow, plain_name
from fz.data.sources.rows.conversations import is_conversation
from fz.data.sources.rows.survey import TEXT_NAMES

_SNIFFED_LINES = 20


def read_json_texts(entry: Entry, context: ReadContext) -> Iterator[str]:
    """Yield the text of each row. The content, not the suffix, tells JSON lines from JSON."""
    file = TextFile(entry, context.source.encoding, context.ledger)
    if anchor := context.bookmark.anchor:  # only lines have anchors
        return row_texts(file, _line_rows(entry, file.chunks(anchor), anchor["line"], anchor["chars"]), context)
    chunks = file.chunks()
    head = next(chunks, "")
    chunks = chain([head], chunks)
    rows = _line_rows(entry, chunks, 1, 0) if _is_line_delimited(head) else _streamed_rows(JsonScanner(entry, chunks))
    rows = fault_as_row(rows)
    first_rows = list(islice(rows, 2))
    if len(first_rows) == 1 and entry.suffix == ".json":
        line, _, value = first_rows[0]
        first_rows = [Row(line, None, row) for row in _unwrap(value, context.source.column)]
    return row_texts(file, chain(first_rows, rows), context)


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


def _unwrap(value: Any, column: str | None) -> list[Any]:
    """Return the rows of `{"text": [...]}` or `{"data": [{...}]}`, or else the value as the only row."""
    if not isinstance(value, dict) or any(map(is_conversation, value.values())):
        return [value]
    columns = {key: _as_list(inner) for key, inner in value.items()}
    for key, cells in columns.items():
        if plain_name(key) in ((plain_name(column),) if column else TEXT_NAMES):
            return [value] if cells is None else [_as_row(key, cell) for cell in cells]
    lists = {key: cells for key, cells in columns.items() if cells}
    if len(lists) == len(columns) > 1 and len(set(map(len, lists.values()))) == 1:
        is_by_column = not all(isinstance(cells[0], dict) for cells in lists.values())
        if is_by_column:
            return [dict(zip(lists, cells, strict=True)) for cells in zip(*lists.values(), strict=True)]
    if column and follow(value, column.split(",")[0].split(".")) is not MISSING:
        return [value]
    tables = [cells for cells in lists.values() if isinstance(cells[0], dict) or len(value) == 1]
    return tables[0] if len(tables) == 1 else [value]


def _as_row(key: str, cell: Any) -> Any:
    return cell if isinstance(cell, dict) else {key: cell}


def _as_list(value: Any) -> list[Any] | None:
    if isinstance(value, dict) and all(map(str.isdigit, value)):  # as pandas writes a column
        return list(value.values())
    return value if isinstance(value, list) else None


def _line_rows(entry: Entry, chunks: Iterable[str], first_line: int, start: int) -> Iterator[Row]:
    for number, line in enumerate(split_lines(entry, chunks, first_line - 1), first_line):
        if content := CONTENT.search(line):
            yield Row(number, start, _line_value(line[content.start() :].rstrip()))
        start += len(line)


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
    def next_row() -> Row:
        line, value = scanner.value()
        return Row(line, None, value)

    while scanner.peek():
        if not scanner.take("["):
            yield next_row()
            continue
        while not scanner.take("]"):
            yield next_row()
            if not scanner.take(",") and scanner.peek() != "]":
                raise scanner.error("not valid JSON (Expecting ',' or ']')")
