"""Decode JSON values one at a time from a stream of text, with their lines.

A streaming library such as ijson will not do: it gives no lines, turns a lone surrogate into `?`, and refuses the
`NaN` that Python writes.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from fz.data.sources.context import MAX_NESTING, MAX_ROW_CHARS, BrokenFileError
from fz.data.sources.files.decoding import ENCODING_REMEDY, first_invalid, row_too_long
from fz.data.sources.files.entry import Entry

DECODER = json.JSONDecoder(strict=False, parse_int=float)  # `int` refuses very long numbers
CONTENT = re.compile(r"[^\s\ufeff\x1a]")
TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_NESTING} levels"


def is_too_deep(value: Any) -> bool:
    """Tell whether a value is nested past the limit."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return False
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    return True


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
