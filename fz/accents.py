"""Take the accents off letters."""

import unicodedata
from functools import cache

_ACCENTS = range(0x300, 0x370)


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
