"""Find out from a sample of rows what each column holds: text, conversations, or ids, dates and labels."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from fz.data.sources.rows.cells import plain_name, unpacked
from fz.data.sources.rows.conversations import conversation_text, is_conversation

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
        return Kind.CONVERSATION, [conversation_text(value) for value in conversations]
    if strings := [value for value in filled if isinstance(value, str)]:
        return _kind_of_strings(name, strings), strings
    if items := [item for value in filled if isinstance(value, list) for item in value if isinstance(item, str)]:
        return Kind.LISTS, items
    return Kind.EMPTY if any(isinstance(value, str) for value in values) else Kind.OTHER, []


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
