"""Recognise, with one regular expression, the words whose parts need no work. Most words are such."""

import re
import unicodedata
from collections.abc import Callable

from fz.codec.instructions import MIN_COPIES

_SIGNS = r"[-._(/ “‘’„«—]"  # common ones among the characters that the split leaves before a word
_MOST_LETTERS = 24
_SMALL_LETTERS = "".join(char for char in map(chr, range(0x500)) if unicodedata.category(char) == "Ll")


def small_word_test(*, serialize: bool, repeat: bool) -> Callable[[str], object]:
    """Return a test that only text passes which is one piece and needs no operator."""
    return _word_test("", "a-z" if serialize else _SMALL_LETTERS, repeat)


def capitalised_word_test(*, repeat: bool) -> Callable[[str], object]:
    """Return a test that only text passes which is one piece and needs no operator but for its first letter."""
    return _word_test("[A-Z]", "a-z", repeat)


def _word_test(initial: str, letters: str, repeat: bool) -> Callable[[str], object]:
    no_run = rf"(?!.*?(.+?)\1{{{MIN_COPIES - 1}}})" if repeat else ""
    return re.compile(rf"(?={_SIGNS}?{initial}[{letters}]{{1,{_MOST_LETTERS}}}\Z){no_run}").match
