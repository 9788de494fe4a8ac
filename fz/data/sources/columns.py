"""Find the column that holds the text, and take the text out of a row."""

from collections.abc import Collection, Sequence

from fz.data.sources.decoding import ENCODING_REMEDY, first_invalid
from fz.data.sources.reading import MAX_ROW_CHARS, Ledger
from fz.errors import FzError

TEXT_NAMES = ("text", "content", "code", "body", "document", "article", "sentence")
_MAX_LISTED = 30


class NoTextColumnError(FzError):
    """A table has no column that is clearly its text."""

    def __init__(self, where: object, names: Sequence[str], wanted: str | None) -> None:
        listed = ", ".join(repr(name[:60]) for name in names[:_MAX_LISTED]) or "none"
        problem = f"{where} has no column {wanted!r}" if wanted else f"Cannot tell where {where} has its text"
        super().__init__(
            f"{problem}. Its columns are: {listed}{', ...' * (len(names) > _MAX_LISTED)}. "
            "Name one with the column setting (--column NAME, or --data.column NAME in training)."
        )


def plain_name(name: str) -> str:
    """Return a column's name without the case and padding that people vary."""
    return name.strip().casefold()


def choose_column(where: object, names: Sequence[str], textual: Collection[str], wanted: str | None) -> str:
    """Return the column that the user named, or one with a usual name, or the only one of `textual`."""
    if wanted is not None and wanted in names:
        return wanted
    for usual in TEXT_NAMES if wanted is None else (plain_name(wanted),):
        for name in names:
            if plain_name(name) == usual and (wanted or name in textual or usual == "text"):
                return name
    if wanted is None and len(textual) == 1:
        return next(iter(textual))
    raise NoTextColumnError(where, names, wanted)


def cell_text(value: object, where: str, ledger: Ledger) -> str | None:
    """Return the text in a cell, which is empty for a null. Return None if it is broken and skipped."""
    if value is None:
        return ""
    if not isinstance(value, str):
        kind = type(value).__name__
        ledger.broken("row", f"{where}: the value is of type {kind}, not text", "Choose another column")
    elif len(value) > MAX_ROW_CHARS:
        ledger.broken("row", f"{where}: the text is longer than the limit of {MAX_ROW_CHARS:,} characters")
    elif (position := first_invalid(value)) is None:
        return value
    elif value[position] == "\udcff":
        ledger.broken("row", f"{where}: some bytes are not valid in the encoding used", ENCODING_REMEDY)
    else:
        ledger.broken("row", f"{where}: the text holds the lone surrogate U+{ord(value[position]):04X}")
    return None
