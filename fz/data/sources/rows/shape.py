"""The columns that make up a row's document, and how to take it out of each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fz.data.sources.context import MAX_ROW_CHARS, ReadContext
from fz.data.sources.files.decoding import ENCODING_REMEDY, first_invalid
from fz.data.sources.rows.cells import MISSING, BrokenRowError, follow, unpacked
from fz.data.sources.rows.conversations import conversation_text, is_conversation

_UNDECODABLE = "\udcff"  # what decoding leaves in place of invalid bytes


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
