"""Take capitals and marks off letters and put them back, only where that is exactly reversible."""

import unicodedata
from functools import lru_cache

_remember = lru_cache(maxsize=1 << 16)


@_remember
def remove_capital(char: str) -> str | None:
    """Return the small letter whose capital is `char`, or None (also for `İ`, `ẞ`, `ǅ` and their like)."""
    small = char.lower()
    reversible = small != char and len(small) == 1 and small.upper() == char
    return small if reversible and char.isalpha() else None


@_remember
def add_capital(char: str) -> str | None:
    """Invert `remove_capital`: None for `ß`, `ς` and all else that it never returns."""
    capital = char.upper()
    return capital if len(capital) == 1 and remove_capital(capital) == char else None


@_remember
def add_mark(char: str, mark: str) -> str | None:
    """Return the single letter that is `char` with the combining `mark`, or None if Unicode has none."""
    marked = unicodedata.normalize("NFC", char + mark)
    return marked if len(marked) == 1 and char.isalpha() and unicodedata.is_normalized("NFC", char) else None


@_remember
def remove_marks(char: str, marks: str) -> tuple[str, str]:
    """Return `char` without those of `marks` that `add_mark` can restore, and them, outermost first."""
    parts = unicodedata.normalize("NFD", char)
    for index in range(len(parts) - 1, 0, -1):
        mark = parts[index]
        rest = unicodedata.normalize("NFC", parts[:index] + parts[index + 1 :])
        if mark in marks and len(rest) == 1 and add_mark(rest, mark) == char:
            bare, inner = remove_marks(rest, marks)
            return bare, mark + inner
    return char, ""
