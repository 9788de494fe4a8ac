"""What the codec needs of Unicode: NFC, and capitals and marks that come off a letter and go back exactly."""

import unicodedata
from functools import cache, lru_cache

import regex

from fz.errors import FzError

_remember = lru_cache(maxsize=1 << 16)
_ACCENTS = range(0x300, 0x370)


UNSPACED = "".join(
    rf"\p{{{script}}}" for script in ("Han", "Hiragana", "Katakana", "Thai", "Lao", "Khmer", "Myanmar", "Tibetan", "Yi")
)
_find_words = regex.compile(rf"[{UNSPACED}]\p{{M}}*|[^{UNSPACED}]+").findall


def normalized(text: str, *, nfc: bool) -> str:
    """Return `text` as the tokenizer sees it."""
    if not isinstance(text, str):
        raise FzError(f"Expected text, not {type(text).__name__}. Pass one str at a time.")
    if text.isascii():
        return text
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise FzError(
            f"The text holds the lone surrogate U+{ord(text[error.start]):04X} at character {error.start}, "
            "which has no UTF-8 form. Decode its file with the right encoding, or remove the character."
        ) from None
    return unicodedata.normalize("NFC", text) if nfc else text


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


def without_accents(text: str) -> str:
    """Return `text` without the accents of Latin, Greek and Cyrillic letters. Other scripts keep their marks."""
    if text.isascii():
        return text
    return "".join(map(_bare, text))


@cache
def _bare(char: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", char))
    if ord(base) in _ACCENTS:
        return ""
    return base if base.isalpha() and any(ord(mark) in _ACCENTS for mark in marks) else char


def words(text: str) -> list[str]:
    """Cut `text` at white space, and make a word of each character of a script that is written without spaces."""
    return text.split() if text.isascii() else [word for run in text.split() for word in _find_words(run)]
