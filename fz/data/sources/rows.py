"""Take the document out of a row, however its keys are spelled or nested, and write a conversation as one text."""

import ast
import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from fz.data.sources.context import MAX_ROW_CHARS, ReadContext
from fz.data.sources.decoding import ENCODING_REMEDY, first_invalid

MISSING = object()
_MAX_LITERAL_CHARS = 1_000_000
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text", "parts")
_ROLES = {"human": "user", "gpt": "assistant"}
_UNDECODABLE = "\udcff"  # what decoding leaves in place of invalid bytes


class BrokenRowError(Exception):
    """One row has no usable text."""

    def __init__(self, problem: str, remedy: str = "Correct it") -> None:
        super().__init__(problem)
        self.problem, self.remedy = problem, remedy


def plain_name(name: str) -> str:
    """Return a column's name without the case and padding that people vary."""
    return name.strip().casefold()


def lookup(row: dict[str, Any], name: str) -> Any:
    """Return the value under `name` in any spelling, or `MISSING`."""
    if name in row:
        return row[name]
    wanted = plain_name(name)
    return next((value for key, value in row.items() if plain_name(str(key)) == wanted), MISSING)


def follow(value: Any, path: Sequence[str]) -> Any:
    """Return what lies at the end of a path of keys, or `MISSING`. A list on the way gives a list."""
    for depth, name in enumerate(path):
        value = unpacked(value)
        if value is None:
            return None
        if isinstance(value, list):
            found = [follow(item, path[depth:]) for item in value]
            return [item for item in found if item is not MISSING]
        if not isinstance(value, dict):
            return MISSING
        value = lookup(value, name)
    return value


def unpacked(value: Any) -> Any:
    """Return the list or object that a string spells, as a CSV cell must, in JSON or as Python prints it."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    with suppress(ValueError, RecursionError):
        return json.loads(value, strict=False)
    if len(value) <= _MAX_LITERAL_CHARS:
        failures = (ValueError, SyntaxError, TypeError, MemoryError, RecursionError)
        with suppress(*failures), warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(value.strip())
    return value


def is_conversation(value: Any) -> bool:
    """Tell whether a value is a list of turns."""
    turns = _turns(value)
    if not turns or not all(isinstance(_first(turn, _ROLE_KEYS), str) for turn in turns):
        return False
    return any(isinstance(_first(turn, _CONTENT_KEYS), str | list | dict) for turn in turns)


def conversation_text(value: Any) -> str:
    """Return the turns that hold text. Pictures and tool calls are left out."""
    written = []
    for turn in _turns(value):
        role = _first(turn, _ROLE_KEYS)
        if not isinstance(role, str):
            raise BrokenRowError("a turn of the conversation has no role")
        if (content := _content(_first(turn, _CONTENT_KEYS))).strip():
            role = role.strip().lower()
            written.append(f"{_ROLES.get(role, role)}: {content}")
    return "\n\n".join(written)


def _turns(value: Any) -> list[Any]:
    if not isinstance(value, dict):
        return value if isinstance(value, list) else []
    # `datasets` may store a list of objects as an object of lists.
    roles, contents = _first(value, _ROLE_KEYS), _first(value, _CONTENT_KEYS)
    if isinstance(roles, list) and isinstance(contents, list) and len(roles) == len(contents):
        return [{"role": role, "content": content} for role, content in zip(roles, contents, strict=True)]
    return []


def _first(turn: Any, keys: Sequence[str]) -> Any:
    if isinstance(turn, dict):
        for key in keys:
            if (value := lookup(turn, key)) not in (MISSING, None):
                return value
    return None


def _content(value: Any) -> str:
    if isinstance(value, list):
        return "\n".join(text for text in map(_content, value) if text)
    if isinstance(value, dict):
        return _content(_first(value, _CONTENT_KEYS))
    return "" if value is None else str(value)


class Column(NamedTuple):
    """A path of keys into a row. With none, it is the row itself."""

    path: Sequence[str]
    is_conversation: bool = False
    is_optional: bool = False
    prefix: str = ""

    @property
    def name(self) -> str:
        return ".".join(self.path)


Shape = list[Column]


def describe(shape: Shape) -> str:
    """Return how a table is read, in words."""
    names = ", ".join(repr(column.name) for column in shape)
    has_conversation = any(column.is_conversation for column in shape)
    if not shape[0].path:
        return "a conversation in each row" if has_conversation else "a string in each row"
    if has_conversation:
        return f"conversations in {names}"
    return f"the column {names}" if len(shape) == 1 else f"the columns {names}, joined"


def row_text(row: Any, shape: Shape, where: str, context: ReadContext) -> str | None:
    """Return a row's text, which is empty for a null. Return None if the row is broken and skipped."""
    try:
        return _checked(_joined(row, shape, context.may_lack_columns))
    except BrokenRowError as error:
        context.ledger.broken("row", f"{where}: {error.problem}", error.remedy)
        return None


def _joined(row: Any, shape: Shape, may_lack_columns: bool) -> str:
    if row is None:
        return ""
    if not isinstance(row, dict if shape[0].path else str | list):
        raise BrokenRowError("the row is not a JSON object with a text")
    texts = []
    for column in shape:
        value = follow(row, column.path)
        if value is not MISSING:
            text = _text(unpacked(value) if column.is_conversation else value)
            texts.append(column.prefix + text if text.strip() else text)
        elif not column.is_optional and not may_lack_columns:
            raise BrokenRowError(f"the row has no {column.name!r}")
    if not texts and not may_lack_columns:
        raise BrokenRowError(f"the row has no {shape[0].name!r}")
    return texts[0] if len(texts) == 1 else "\n\n".join(text for text in texts if text.strip())


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if is_conversation(value):
        return conversation_text(value)
    if isinstance(value, list) and all(isinstance(item, str | list | None) for item in value):
        return "\n".join(_text(item) for item in value if item is not None)
    raise BrokenRowError(f"the value is of type {type(value).__name__}, not text", "Choose another column")


def _checked(text: str) -> str:
    if len(text) > MAX_ROW_CHARS:
        raise BrokenRowError(f"the text is longer than the limit of {MAX_ROW_CHARS:,} characters")
    if (position := first_invalid(text)) is None:
        return text
    if text[position] == _UNDECODABLE:
        raise BrokenRowError("some bytes are not valid in the encoding used", ENCODING_REMEDY)
    raise BrokenRowError(f"the text holds the lone surrogate U+{ord(text[position]):04X}")
