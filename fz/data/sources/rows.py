"""Take the document out of a row, however its keys are spelled or nested, and write a conversation as one text."""

import ast
import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from fz.data.sources.context import MAX_ROW_CHARS, Document, ReadContext
from fz.data.sources.decoding import ENCODING_REMEDY, first_invalid

MISSING = object()
WITHOUT_GROUP = "Documents without a group, each split by itself"
_MAX_LITERAL_CHARS = 1_000_000
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text", "parts")
_REASONING_KEYS = ("reasoning_content", "reasoning", "thinking")
CALL_KEYS = ("tool_calls", "function_call", "functioncall")
ARGUMENT_KEYS = ("arguments", "args", "input", "parameters")
_CALL_TYPES = ("tool_use", "tool_call", "function_call")
_PLAIN_TURNS = ({"role", "content"}, {"from", "value"})
_MAX_DIGITS = 4_000  # `int` refuses to be printed with many more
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
    """Return the turns that hold text, reasoning or tool calls. Pictures are left out."""
    written = []
    for turn in _turns(value):
        role = _first(turn, _ROLE_KEYS)
        if not isinstance(role, str):
            raise BrokenRowError("a turn of the conversation has no role")
        if (content := _content(turn)).strip():
            role = role.strip().lower()
            written.append(f"{_ROLES.get(role, role)}: {content}")
    return "\n\n".join(written)


def _turns(value: Any) -> list[Any]:
    if not isinstance(value, dict):
        return value if isinstance(value, list) else []
    # `datasets` may store a list of objects as an object of lists.
    roles, contents = _first(value, _ROLE_KEYS), _first(value, _CONTENT_KEYS)
    if isinstance(roles, list) and isinstance(contents, list) and len(roles) == len(contents):
        columns = {key: cells for key, cells in value.items() if isinstance(cells, list) and len(cells) == len(roles)}
        rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
        return [
            row | {"role": role, "content": content} for row, role, content in zip(rows, roles, contents, strict=True)
        ]
    return []


def _first(turn: Any, keys: Sequence[str]) -> Any:
    if isinstance(turn, dict):
        for key in keys:
            if (value := lookup(turn, key)) not in (MISSING, None):
                return value
    return None


def _content(value: Any) -> str:
    """Write a turn or a part of one: its reasoning, then its text, then its tool calls."""
    if isinstance(value, list):
        return "\n".join(text for text in map(_content, value) if text)
    if not isinstance(value, dict):
        return "" if value is None else str(value)
    if value.keys() in _PLAIN_TURNS:
        return _content(value.get("content", value.get("value")))
    part = {plain_name(str(key)): inner for key, inner in reversed(value.items()) if inner is not None}
    if part.get("type") in _CALL_TYPES:
        return _tool_call(part)
    reasoning = next(filter(None, (_content(part.get(key)) for key in _REASONING_KEYS)), "")
    text = _content(_first(value, _CONTENT_KEYS)) or _content(part.get("refusal"))
    if part.get("type") in _REASONING_KEYS or part.get("thought") is True:
        reasoning, text = reasoning or text, ""
    calls = unpacked(next(filter(None, map(part.get, CALL_KEYS)), []))
    written = [f"<think>{reasoning}</think>" if reasoning.strip() else "", text]
    return "\n".join(filter(None, [*written, *map(_tool_call, calls if isinstance(calls, list) else [calls])]))


def _tool_call(call: Any) -> str:
    call = unpacked(call)
    call = _first(call, ("function", "tool_call")) or call
    if name := _first(call, ("name",)):
        arguments = _first(call, ARGUMENT_KEYS)
        arguments = unpacked(arguments) if isinstance(arguments, str) else _without_nulls(arguments)
        call = {"name": name, "arguments": arguments or {}}
    elif not _without_nulls(call):
        return ""
    try:
        return f"<tool_call>{json.dumps(call, ensure_ascii=False, default=_as_json)}</tool_call>"
    except (TypeError, ValueError, RecursionError) as error:
        raise BrokenRowError(f"a tool call cannot be written as JSON ({error})") from error


def _without_nulls(value: Any) -> Any:
    """Arrow gives every call the arguments of all the others, as nulls."""
    if isinstance(value, dict):
        return {key: _without_nulls(inner) for key, inner in value.items() if inner is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _as_json(value: Any) -> int | str:
    is_whole = isinstance(value, Decimal) and value.adjusted() < _MAX_DIGITS and value == int(value)
    return int(value) if is_whole else str(value)


class Column(NamedTuple):
    """A path of keys into a row. With none, it is the row itself.

    Attributes:
        prefix: Goes before a plain text, to make it a turn.
        is_answer: It holds a preferred answer: a text, a turn, or a conversation that may repeat the question.
    """

    path: Sequence[str]
    is_conversation: bool = False
    is_optional: bool = False
    prefix: str = ""
    is_answer: bool = False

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


def row_document(row: Any, shape: Shape, where: str, context: ReadContext) -> Document | None:
    """Return a row's document, in one chunk that is empty for a null. Return None if the row is broken and skipped."""
    try:
        text = _checked(_joined(row, shape, context))
        return Document([text], group=_group(row, where, context) if context.group_column and text else None)
    except BrokenRowError as error:
        context.tally.broken("row", f"{where}: {error.problem}", error.remedy)
        return None


def _group(row: Any, where: str, context: ReadContext) -> str | None:
    name = context.group_column or ""
    value = follow(row, [name])
    if value is MISSING and (value := follow(row, name.split("."))) is MISSING and not context.is_stray:
        raise BrokenRowError(f"the row has no group {name!r}", "Give --group a column that every row has")
    if value in (MISSING, None) or not (group := str(value).strip()):
        context.tally.count(WITHOUT_GROUP, where)
        return None
    return group


def _joined(row: Any, shape: Shape, context: ReadContext) -> str:
    if row is None:
        return ""
    if not isinstance(row, dict if shape[0].path else str | list):
        raise BrokenRowError("the row is not a JSON object with a text")
    texts: list[str] = []
    for column in shape:
        value = follow(row, column.path)
        if value is MISSING:
            if not column.is_optional and not context.may_lack_columns:
                raise BrokenRowError(f"the row has no {column.name!r}")
        elif column.is_answer and (turns := _answer_turns(value)):
            texts = _with_answer(texts, conversation_text(turns))
        else:
            text = _text(unpacked(value) if column.is_conversation else value)
            text = column.prefix + text if text.strip() else text
            texts = _with_answer(texts, text) if column.is_answer and column.prefix else [*texts, text]
    if not texts and not context.may_lack_columns:
        raise BrokenRowError(f"the row has no {shape[0].name!r}")
    return texts[0] if len(texts) == 1 else "\n\n".join(text for text in texts if text.strip())


def _answer_turns(value: Any) -> list[Any]:
    value = unpacked(value)
    turns = _turns(value) or [value]
    return turns if all(isinstance(_first(turn, _ROLE_KEYS), str) for turn in turns) else []


def _with_answer(before: list[str], answer: str) -> list[str]:
    """Join turns to the turns before them, where either side may hold the other already."""
    if before and before[-1].endswith(answer):
        return before
    return [*(text for text in before if text not in answer), answer]


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if is_conversation(value):
        return conversation_text(value)
    if isinstance(value, list) and all(isinstance(item, str | list | None) for item in value):
        return "\n".join(_text(item) for item in value if item is not None)
    kind = "int" if isinstance(value, Decimal) else type(value).__name__
    raise BrokenRowError(f"the value is of type {kind}, not text", "Choose another column")


def _checked(text: str) -> str:
    if len(text) > MAX_ROW_CHARS:
        raise BrokenRowError(f"the text is longer than the limit of {MAX_ROW_CHARS:,} characters")
    if (position := first_invalid(text)) is None:
        return text
    if text[position] == _UNDECODABLE:
        raise BrokenRowError("some bytes are not valid in the encoding used", ENCODING_REMEDY)
    raise BrokenRowError(f"the text holds the lone surrogate U+{ord(text[position]):04X}")
