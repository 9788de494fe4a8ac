"""Read texts from JSON lines, and from JSON arrays of any length."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from fz.data.sources.columns import TEXT_NAMES, cell_text, choose_column, plain_name
from fz.data.sources.decoding import ENCODING_REMEDY, first_invalid, format_suffix, row_too_long, split_lines
from fz.data.sources.reading import MAX_NESTING, MAX_ROW_CHARS, BrokenFileError, Ledger

_SAMPLE_ROWS = 20
_DECODER = json.JSONDecoder(strict=False, parse_int=float)  # `int` refuses very long numbers
_CONTENT = re.compile(r"[^\s\ufeff\x1a]")
_TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_NESTING} levels"

_Rows = Iterator[tuple[int, Any]]  # the line on which each value starts, and the value


class _BrokenLine(NamedTuple):
    """Faults travel as rows, so that looking ahead for the text column reports none past a cap."""

    problem: str
    remedy: str = "Correct it"


def read_json_texts(path: Path, chunks: Iterator[str], column: str | None, ledger: Ledger) -> Iterator[str]:
    """Yield the text of each row. The content, not the suffix, tells JSON lines from JSON."""
    head = next(chunks, "")
    chunks = chain([head], chunks)
    rows = _line_rows(path, chunks) if _is_line_delimited(head) else _streamed_rows(_Scanner(path, chunks))
    rows = _fault_as_row(rows)
    sample = list(islice(rows, _SAMPLE_ROWS))
    if len(sample) == 1 and format_suffix(path) == ".json":
        line, value = sample[0]
        rows = ((line, row) for row in _unwrap(value, column))
        sample = list(islice(rows, _SAMPLE_ROWS))
    name = _choose_key(path, [row for _, row in sample], column)
    for line, row in chain(sample, rows):
        where = f"{path}, line {line}"
        if isinstance(row, BrokenFileError):
            raise row
        if isinstance(row, _BrokenLine):
            ledger.broken("row", f"{where}: {row.problem}", row.remedy)
            continue
        if name is not None and isinstance(row, dict):
            key = name if name in row else next((k for k in row if plain_name(k) == plain_name(name)), None)
            if key is None:
                ledger.broken("row", f"{where}: the row has no {name!r}")
                continue
            row = row[key]
        elif row is not None and (name is not None or not isinstance(row, str)):
            ledger.broken("row", f"{where}: the row is not a JSON object with a text")
            continue
        if (text := cell_text(row, where, ledger)) is not None:
            yield text


def _is_line_delimited(head: str) -> bool:
    """Tell whether the first row, or failing that most of the next ones, has a line to itself."""
    lines = [line for line in head.lstrip().split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS] if line.strip()]
    if len(lines) == 1:  # it may go on past `head`
        return not lines[0].startswith("[")
    whole = 0
    for number, line in enumerate(lines):
        with suppress(ValueError, RecursionError):
            value = _DECODER.decode(line)
            if number == 0 and not isinstance(value, list):
                return True
            whole += isinstance(value, dict) and line.startswith("{")
    return whole > 1 or (whole == 1 and lines[0].strip() != "[" and not lines[-1].rstrip().endswith("]"))


def _choose_key(path: Path, sample: list[Any], column: str | None) -> str | None:
    objects = [row for row in sample if isinstance(row, dict)]
    if not objects or 2 * sum(isinstance(row, str) for row in sample) > len(sample):
        return None
    names = list(dict.fromkeys(key for row in objects for key in row))
    textual = {key for row in objects for key, value in row.items() if isinstance(value, str)}
    return choose_column(path, names, textual, column)


def _unwrap(value: Any, column: str | None) -> list[Any]:
    """Return the rows of `{"text": [...]}` or `{"data": [{...}]}`, or else the value as the only row."""
    if not isinstance(value, dict):
        return [value]
    for key, inner in value.items():
        if plain_name(key) in ((plain_name(column),) if column else TEXT_NAMES):
            if isinstance(inner, dict) and all(map(str.isdigit, inner)):  # as pandas writes a column
                return list(inner.values())
            return inner if isinstance(inner, list) else [value]
    tables = [inner for inner in value.values() if isinstance(inner, list) and inner]
    tables = [table for table in tables if isinstance(table[0], dict) or len(value) == 1]
    return tables[0] if len(tables) == 1 else [value]


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return False
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    return True


def _line_rows(path: Path, chunks: Iterable[str]) -> _Rows:
    for number, line in enumerate(split_lines(path, chunks), 1):
        if not (start := _CONTENT.search(line)):
            continue
        try:
            value = _DECODER.decode(line[start.start() :].rstrip())
            if len(line) > 2 * MAX_NESTING and _is_too_deep(value):
                value = _BrokenLine(_TOO_DEEP)
        except json.JSONDecodeError as error:
            value = _BrokenLine(f"not valid JSON ({error.msg.removesuffix(' at')} at column {error.colno})")
            if first_invalid(line) is not None:
                value = _BrokenLine("some bytes are not valid in the encoding used", ENCODING_REMEDY)
        except RecursionError:
            value = _BrokenLine(_TOO_DEEP)
        yield number, value


def _fault_as_row(rows: _Rows) -> _Rows:
    try:
        yield from rows
    except BrokenFileError as error:
        yield 0, error


class _Scanner:
    """Decode one JSON value at a time from a stream of text."""

    def __init__(self, path: Path, chunks: Iterator[str]) -> None:
        self._path, self._chunks = path, chunks
        self._text, self._position, self._line = "", 0, 1

    def peek(self) -> str:
        """Skip whitespace and return the next character, or nothing at the end."""
        while not (match := _CONTENT.search(self._text, self._position)):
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
                value, end = _DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                may_be_cut = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                if may_be_cut and self._read_more():
                    continue
                self._move_to(error.pos)
                raise self.error(f"not valid JSON ({error.msg.removesuffix(' at')})") from error
            except RecursionError as error:
                raise self.error(_TOO_DEEP) from error
            if _is_too_deep(value):
                raise self.error(_TOO_DEEP)
            line = self._line
            self._move_to(end)
            return line, value

    def error(self, problem: str) -> BrokenFileError:
        if first_invalid(self._text[max(self._position - 200, 0) : self._position + 200]) is not None:
            problem += ", near bytes that do not decode"
            return BrokenFileError(f"{self._path}, line {self._line}: {problem}", ENCODING_REMEDY)
        return BrokenFileError(f"{self._path}, line {self._line}: {problem}")

    def _move_to(self, position: int) -> None:
        self._line += self._text.count("\n", self._position, position)
        self._position = position

    def _read_more(self) -> bool:
        """Double what is unread, so that retrying a long value takes linear time."""
        rest = self._text[self._position :]
        if len(rest) > MAX_ROW_CHARS:
            raise row_too_long(f"{self._path}, line {self._line}")
        more, num_chars = [], 0
        for chunk in self._chunks:
            more.append(chunk)
            num_chars += len(chunk)
            if num_chars > len(rest):
                break
        if num_chars:
            self._text, self._position = "".join([rest, *more]), 0
        return num_chars > 0


def _streamed_rows(scanner: _Scanner) -> _Rows:
    while scanner.peek():
        if not scanner.take("["):
            yield scanner.value()
            continue
        while not scanner.take("]"):
            yield scanner.value()
            if not scanner.take(",") and scanner.peek() != "]":
                raise scanner.error("not valid JSON (Expecting ',' or ']')")
