"""Find out from a sample of rows what each column holds, and choose those that hold the text, or else ask.

Running text in the other fields is counted, so that the user hears of it.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from fz.data.sources.context import ReadContext, Tally
from fz.data.sources.rows import (
    ARGUMENT_KEYS,
    CALL_KEYS,
    BrokenRowError,
    Column,
    Shape,
    conversation_text,
    describe,
    is_conversation,
    plain_name,
    unpacked,
)
from fz.errors import FzError

TEXT_NAMES = ("text", "content", "code", "body", "document", "article", "sentence")
_MAX_DEPTH = 6
_MAX_COLUMNS = 2_000
_NEARLY_ALL = 0.8
_LOOKED_AT_CHARS = 300
_MAX_LABEL_CHARS = 40
_MONTH_OR_DAY = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}"
_GENERATED = re.compile(
    r"(?:[a-z][a-z0-9+]*://|www\.|urn:|data:|<urn:)\S+"  # a URL
    r"|\[[\d\s.,e+\[\]-]*"  # a list of numbers, in a CSV cell
    r"|[\w.+-]+@[\w.-]+"  # an e-mail address
    r"|[\w./\\:~-]*(?:[/\\][\w-]+|\.[a-z]\w{1,4})"  # a path
    r"|(?=\D*\d)[\w.:/+=#{}-]+|[a-f]{8,}"  # a number, an id or a hash
    rf"|(?=\D*\d)(?:[\d\s.,:/+-]|(?>{_MONTH_OR_DAY})|[ap]m|utc|gmt|st|nd|rd|th|[tz])++",  # a date
    re.ASCII | re.IGNORECASE,
)
_UNSPACED_SCRIPT = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]")
_LABEL_NAME = re.compile(
    r"(?:.*[ _.-])?(?:id|uuid|guid|key|hash|slug|url|uri|link|path|file|filename|date|time|timestamp|at|label|class"
    r"|category|sentiment|tag|topic|type|lang|language|licen[sc]e|split|source|author|user|username|model)s?"
)
SAMPLE_ROWS = 50
CONVERSATION_NAMES = ("messages", "conversations", "conversation")
# Columns that are joined unasked. The first and the last must be there, and those between may be.
JOINED_NAMES = (
    ("instruction", "input", "context", "output"),
    ("instruction", "input", "context", "response"),
    ("prompt", "completion"),
    ("prompt", "response"),
)
ANSWER_NAMES = ("chosen", "chosen_response", "response_chosen", "preferred_output")
_REJECTED_NAMES = ("rejected", "rejected_response", "response_rejected", "non_preferred_output")
_QUESTION_NAMES = ("prompt", "instruction", "question", "query", "input", "context")
_IN_CALLS = (*CALL_KEYS, *ARGUMENT_KEYS)
_SEARCHED_CHARS = 20_000_000  # for one row's values in its document
_MAX_LISTED = 30
_MAX_EXAMPLES = 10
_EXAMPLE_CHARS = 60


class Kind(Enum):
    """What a column holds. The value is its name in messages."""

    PROSE = "text"
    CONVERSATION = "conversations"
    WORDS = "single words"
    LABELS = "labels"
    GENERATED = "ids, numbers, URLs or dates"
    LISTS = "lists of strings"
    EMPTY = "empty strings"
    OTHER = "no text"


@dataclass(frozen=True)
class Found:
    """One column of the sample, at any depth."""

    path: tuple[str, ...]
    kind: Kind
    num_chars: int
    example: str
    is_in_list: bool  # it has several values in a row, as `paragraphs.text` may
    is_in_string: bool  # it lies in a cell that spells an object

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def leaf(self) -> str:
        return plain_name(self.path[-1])


def survey(sample: Sequence[dict[str, Any]]) -> list[Found]:
    """Return every column of the rows, outer ones before those within them."""
    return _columns_of(sample, (), is_in_list=False, is_in_string=False)


def _columns_of(
    objects: Sequence[dict[str, Any]], above: tuple[str, ...], *, is_in_list: bool, is_in_string: bool
) -> list[Found]:
    values_of: defaultdict[str, list[Any]] = defaultdict(list)
    for row in objects:
        for key, value in row.items():
            values_of[str(key)].append(value)
    found = []
    for key, values in list(values_of.items())[:_MAX_COLUMNS]:
        path = (*above, key)
        kind, texts = _kind(plain_name(key), values)
        example = next((text for text in texts if text.strip()), "")
        found.append(Found(path, kind, sum(map(len, texts)), example, is_in_list, is_in_string))
        if len(path) < _MAX_DEPTH:
            opened = [unpacked(value) for value in values]
            listed = [item for value in opened if isinstance(value, list) for item in value]
            found += _columns_of(
                [item for item in opened + listed if isinstance(item, dict)],
                path,
                is_in_list=is_in_list or bool(listed) or kind is Kind.CONVERSATION,
                is_in_string=is_in_string or any(isinstance(value, str) for value in values),
            )
    return found


def _kind(name: str, values: list[Any]) -> tuple[Kind, list[str]]:
    """Return what a column holds, and its texts."""
    filled = [value for value in values if value and not (isinstance(value, str) and value.isspace())]
    conversations = [value for value in map(unpacked, filled) if is_conversation(value)]
    if 2 * len(conversations) > len(filled):
        return Kind.CONVERSATION, list(map(_conversation_or_nothing, conversations))
    if strings := [value for value in filled if isinstance(value, str)]:
        return _kind_of_strings(name, strings), strings
    if items := [item for value in filled if isinstance(value, list) for item in value if isinstance(item, str)]:
        return Kind.LISTS, items
    return Kind.EMPTY if any(isinstance(value, str) for value in values) else Kind.OTHER, []


def _conversation_or_nothing(value: Any) -> str:
    try:
        return conversation_text(value)
    except BrokenRowError:  # it is reported in its turn
        return ""


def _kind_of_strings(name: str, strings: list[str]) -> Kind:
    starts = [text.strip()[:_LOOKED_AT_CHARS] for text in strings]
    nearly_all = _NEARLY_ALL * len(starts)
    if sum(bool(_GENERATED.fullmatch(text)) for text in starts) >= nearly_all:
        return Kind.GENERATED
    are_short = sum(len(text) <= _MAX_LABEL_CHARS for text in starts) >= nearly_all
    are_words = sum(len(text.split()) == 1 and not _UNSPACED_SCRIPT.search(text) for text in starts) >= nearly_all
    are_few = len(starts) >= 4 and 2 * len(set(starts)) <= len(starts)
    if (are_short and are_few) or ((are_short or are_words) and _LABEL_NAME.fullmatch(name)):
        return Kind.LABELS
    return Kind.WORDS if are_words and are_short else Kind.PROSE


_READABLE = (Kind.PROSE, Kind.CONVERSATION)


class NoTextColumnError(FzError):
    """A table has no column that is clearly its text."""

    def __init__(self, where: object, columns: Sequence[Found], wanted: str | None = None) -> None:
        names = [repr(found.name[:60]) for found in columns if len(found.path) == 1]
        listed = ", ".join(names[:_MAX_LISTED] + ["..."] * (len(names) > _MAX_LISTED)) or "none"
        problem = f"{where} has no column {wanted!r}" if wanted else f"Cannot tell where {where} has its text"
        lines = [
            f"{problem}. Its columns are: {listed}. Name one with the column setting (--column NAME, or "
            "--data.column NAME in training). NAME may be a path such as page.text, or several such as title,body."
        ]
        candidates = sorted((found for found in columns if found.example), key=lambda found: -found.num_chars)
        for found in candidates[:_MAX_EXAMPLES]:
            more = "..." * (len(found.example) > _EXAMPLE_CHARS)
            lines.append(f"  {found.name[:60]!r} holds {found.kind.value}: {found.example[:_EXAMPLE_CHARS]!r}{more}")
        super().__init__("\n".join(lines))


def choose_shape(where: object, sample: Sequence[dict[str, Any]], context: ReadContext) -> Shape:
    """Return the columns that the user named, or else those that clearly hold the text, and record the choice."""
    columns = survey(sample)
    shape: Shape | None
    if context.source.column:
        shape = _named(where, columns, context.source.column)
    else:
        shape = _by_preference(columns) or _by_usual_names(columns) or _by_content(columns, is_stray=context.is_stray)
    if not shape:
        raise NoTextColumnError(where, columns)
    context.tally.read_as(describe(shape))
    context.tally.num_tables += 1
    return shape


def _column(found: Found, *, is_optional: bool = False) -> Column:
    return Column(found.path, found.kind is Kind.CONVERSATION, is_optional)


def _named(where: object, columns: list[Found], wanted: str) -> Shape:
    def find(name: str) -> Found | None:
        alike = [found for found in columns if plain_name(found.name) == plain_name(name)]
        return min(alike, key=lambda found: (found.name != name, len(found.path)), default=None)

    if whole := find(wanted):  # a name may hold a comma or a dot itself
        return [_column(whole)]
    shape = []
    for name in wanted.split(","):
        if not (part := find(name)):
            raise NoTextColumnError(where, columns, name.strip() or wanted)
        shape.append(_column(part, is_optional=True))
    return shape


def _by_preference(columns: list[Found]) -> Shape | None:
    """Return the question and the preferred answer of rows that compare two answers."""
    top = {found.leaf: found for found in reversed(columns) if len(found.path) == 1}
    answer = next((top[name] for name in ANSWER_NAMES if name in top), None)
    if answer is None:
        return None
    inner = [found for found in columns if len(found.path) == 2 and found.path[0] == answer.path[0]]
    is_turns = any(found.leaf in ("role", "from", "speaker") for found in inner)
    has_rival = any(name in top for name in _REJECTED_NAMES)
    if not is_turns and answer.kind is not Kind.PROSE and not (has_rival and answer.example):
        return None  # it may be a flag, or the number of a choice
    chats = [found for found in columns if found.kind is Kind.CONVERSATION and not found.is_in_list]
    chats = [found for found in chats if plain_name(found.path[0]) not in ANSWER_NAMES + _REJECTED_NAMES]
    questions = [top[name] for name in _QUESTION_NAMES if name in top and top[name].kind is not Kind.OTHER]
    if chats:
        shape = [_column(next((found for found in chats if found.leaf in CONVERSATION_NAMES), chats[0]))]
    else:
        if not questions:
            usual = _by_usual_names(columns) or []
            questions = [found for found in top.values() if any(found.path == column.path for column in usual)]
        shape = [Column(found.path, is_optional=True, prefix="user: " * is_turns) for found in questions]
    is_chat = is_turns or bool(chats)
    if "system" in top and top["system"].kind is not Kind.OTHER:
        shape.insert(0, Column(top["system"].path, is_optional=True, prefix="system: " * is_chat))
    return [*shape, Column(answer.path, is_turns, prefix="assistant: " * is_chat, is_answer=True)]


def _by_usual_names(columns: list[Found]) -> Shape | None:
    # Of two spellings of a name, the first wins.
    top = {found.leaf: found for found in reversed(columns) if len(found.path) == 1}
    usual = [top[name] for name in TEXT_NAMES if name in top]
    for found in usual:
        # Short or repeated values under the name `text` are still the text. Under `code` they are a label.
        if found.kind in _READABLE or (found.leaf == "text" and found.kind in (Kind.WORDS, Kind.LABELS)):
            return _with_system_turn([_column(found)], top)
    for name in CONVERSATION_NAMES:
        if name in top and top[name].kind is Kind.CONVERSATION:
            return _with_system_turn([_column(top[name])], top)
    for first, *between, last in JOINED_NAMES:
        if all(name in top and top[name].kind is not Kind.OTHER for name in (first, last)):
            middle = [_column(top[name], is_optional=True) for name in between if name in top]
            if "input" in between and "input" not in top:  # it may first appear after the sample
                middle.insert(0, Column(["input"], is_optional=True))
            return _with_system_turn([_column(top[first]), *middle, _column(top[last])], top)
    return None


def _with_system_turn(shape: Shape, top: dict[str, Found]) -> Shape:
    """Open a conversation with the system prompt that its row keeps in a column of its own."""
    if shape[0].is_conversation and "system" in top:
        return [Column(top["system"].path, is_optional=True, prefix="system: "), *shape]
    return shape


def _by_content(columns: list[Found], *, is_stray: bool) -> Shape | None:
    """Return the one column that can be the text, if no other could be."""
    # A cell that spells an object is text as it stands, unless it has a text of its own.
    wrappers = {found.path[:1] for found in columns if found.is_in_string and found.leaf in TEXT_NAMES}
    columns = [found for found in columns if found.path not in wrappers or found.kind is Kind.CONVERSATION]
    columns = [found for found in columns if not found.is_in_string or found.path[:1] in wrappers]
    top = [found for found in columns if len(found.path) == 1]
    top_strings = [found for found in top if found.kind not in (Kind.OTHER, Kind.LISTS)]
    usual = [found for found in top if found.leaf in TEXT_NAMES]
    readable = [found for found in columns if found.kind in _READABLE and not found.is_in_list]
    rivals = [found for found in columns if found.kind in (*_READABLE, Kind.LISTS, Kind.WORDS)]
    longest = max(rivals, key=lambda found: found.num_chars, default=None)

    if not any(found.kind in _READABLE for found in columns):
        # With nothing better to go by, a usual name decides, and so does being the only column of strings.
        last_resorts = [found for found in usual if found.leaf == "text" or found.kind in (Kind.WORDS, Kind.EMPTY)]
        if len(top_strings) == 1 and top_strings[0] is longest:
            last_resorts += top_strings
        return [_column(last_resorts[0])] if last_resorts else None
    if longest is None:
        return None
    if longest in usual and longest.kind is Kind.LISTS:
        return [_column(longest)]
    if longest not in readable or any(found.kind is Kind.EMPTY for found in usual):
        return None
    if top_strings == [longest] or (readable == [longest] and longest.kind is Kind.CONVERSATION):
        return [_column(longest)]
    if is_stray:  # the description in a package.json is no document
        return None
    named_as_text = [found for found in readable if found.leaf in TEXT_NAMES + CONVERSATION_NAMES]
    return [_column(longest)] if [longest] in (readable, named_as_text) else None


def count_left_out(row: Any, text: str, shape: Shape, tally: Tally) -> None:
    """Count the running text in `row` that is not in its document, `text`."""
    left_out: dict[str, int] = {}
    budget = _SEARCHED_CHARS
    for path, value in _running_texts(row, (), text) if isinstance(row, dict | list) else ():
        is_in_shape = any(not column.path or column.path[0] == path[0] for column in shape)
        budget -= len(text)
        may_search = budget > 0
        is_in_document = (value in text) if may_search else is_in_shape
        if is_in_document:
            continue
        # A tool call is written anew, so a search does not find its text.
        if not (is_in_shape and "<tool_call>" in text and any(plain_name(key) in _IN_CALLS for key in path)):
            name = (".".join(path) if is_in_shape else path[0])[:60]
            left_out[name] = left_out.get(name, 0) + len(value)
    tally.leave_out(left_out, len(text))


def _running_texts(value: Any, path: tuple[str, ...], text: str) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield each string within `value` that is running text, other than `text` itself, with its path."""
    pairs = value.items() if isinstance(value, dict) else ((None, item) for item in value if item)
    for key, inner in pairs:
        if inner is text or not isinstance(inner, str | dict | list):
            continue
        here = path if key is None else (*path, str(key))
        if isinstance(inner, str) and not (here and _is_running_text(here, inner)):
            continue
        if isinstance(opened := unpacked(inner) if len(here) < _MAX_DEPTH else inner, dict | list):
            yield from _running_texts(opened, here, text)
        else:
            yield here, str(inner)


def _is_running_text(path: tuple[str, ...], value: str) -> bool:
    start = value[:_LOOKED_AT_CHARS]
    if len(start.split(None, 2)) < 3 and (start.isascii() or not _UNSPACED_SCRIPT.search(start)):
        return bool(start) and plain_name(path[0]) in _REJECTED_NAMES and plain_name(path[-1]) not in ("role", "from")
    is_label = len(value) <= 2 * _MAX_LABEL_CHARS and _LABEL_NAME.fullmatch(plain_name(path[-1]))
    return not is_label and not _GENERATED.fullmatch(start.strip())
