"""Choose the columns that hold a table's text, by their names and their content, or else ask."""

from collections.abc import Sequence
from typing import Any

from fz.data.sources.context import ReadContext
from fz.data.sources.rows.cells import plain_name
from fz.data.sources.rows.shape import Column, Shape, describe
from fz.data.sources.rows.survey import TEXT_NAMES, Found, Kind, survey
from fz.errors import FzError

SAMPLE_ROWS = 50
CONVERSATION_NAMES = ("messages", "conversations", "conversation")
# Columns that are joined unasked. The first and the last must be there, and those between may be.
JOINED_NAMES = (
    ("instruction", "input", "context", "output"),
    ("instruction", "input", "context", "response"),
    ("prompt", "completion"),
    ("prompt", "response"),
)
_MAX_LISTED = 30
_MAX_EXAMPLES = 10
_EXAMPLE_CHARS = 60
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
        shape = _by_usual_names(columns) or _by_content(columns, is_stray=context.is_stray)
    if not shape:
        raise NoTextColumnError(where, columns)
    context.ledger.read_as(describe(shape))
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
