"""Factor one piece into a prefix of instructions and a base (section 3.2 of the paper)."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache
from itertools import compress

from fz.codec.instructions import (
    CAPITALIZE,
    DIACRITICS,
    ESCAPE,
    MIN_COPIES,
    MULTIREPEAT,
    NUM_VALUES,
    PLACEHOLDER,
    REPEAT,
    RESERVED,
    RESERVED_CLASS,
    TITLE,
    UPPER,
    Instruction,
    word_start,
)
from fz.codec.split import may_end_inside_word
from fz.codec.unicode import remove_capital, remove_marks

_MARKS = "".join(DIACRITICS)
_TITLE, _UPPER = TITLE(), UPPER()
_has_reserved = re.compile(f"[{RESERVED_CLASS}]").search
_CAPITALS = [CAPITALIZE(position) for position in range(NUM_VALUES)]
_SIGNS = r"[-._(/ “‘’„«—]"  # common ones among the characters that the split leaves before a word
_MOST_LETTERS = 24
_SMALL_LETTERS = "".join(char for char in map(chr, range(0x500)) if unicodedata.category(char) == "Ll")


def factor(
    piece: str, *, capitalize: bool, serialize: bool, repeat: bool, word_case: bool
) -> tuple[list[Instruction], str]:
    """Return the prefix of `piece` (repeats, escapes, diacritics, capitals) and its base."""
    prefix: list[Instruction] = []
    base = piece
    if repeat:
        base = _collapse_repeats(base, prefix)
    if not base.isascii():
        if _has_reserved(base):
            base = _escape(base, prefix)
        if serialize and not unicodedata.is_normalized("NFD", base):
            base = _strip_diacritics(base, prefix)
    if (capitalize or word_case) and not base.islower():
        base = _strip_capitals(base, prefix, piece, capitalize=capitalize, word_case=word_case)
    return prefix, base


@cache
def _run_finder(longest_unit: int) -> Callable[..., re.Match[str] | None]:
    """Return a search for runs. The leftmost run wins, and there the shortest unit."""
    return re.compile(rf"(.{{1,{longest_unit}}}?)\1{{{MIN_COPIES - 1},}}", re.DOTALL).search


def _next_run(piece: str, start: int = 0) -> re.Match[str] | None:
    # Each later copy of a unit consists of duplicate characters, which bounds the search, for most words to nothing.
    longest_unit = (len(piece) - len(set(piece))) // (MIN_COPIES - 1)
    return _run_finder(longest_unit)(piece, start) if longest_unit else None


def _collapse_repeats(piece: str, prefix: list[Instruction]) -> str:
    base, done = "", 0
    while run := _next_run(piece, done):
        unit = run[1]
        base += piece[done : run.start()]
        start, count = len(base), len(run[0]) // len(unit)
        prefix.append(REPEAT(start, count) if len(unit) == 1 else MULTIREPEAT(start, start + len(unit), count))
        base += unit
        done = run.end()
    return base + piece[done:]


def _escape(base: str, prefix: list[Instruction]) -> str:
    chars = list(base)
    for position, code in enumerate(map(ord, base)):
        if code in RESERVED:
            prefix.append(ESCAPE(position, *divmod(code - RESERVED.start, NUM_VALUES)))
            chars[position] = PLACEHOLDER
    return "".join(chars)


def _strip_diacritics(base: str, prefix: list[Instruction]) -> str:
    chars = list(base)
    for position, char in enumerate(base):
        chars[position], marks = remove_marks(char, _MARKS)
        for mark in marks:
            prefix.append(DIACRITICS[mark](position))
    return "".join(chars)


def _strip_capitals(base: str, prefix: list[Instruction], piece: str, *, capitalize: bool, word_case: bool) -> str:
    is_ascii = base.isascii()
    has_small = str.isupper if is_ascii else remove_capital
    capitals = list(compress(range(len(base)), map(has_small, base)))
    if not capitals:
        return base
    start = word_start(base)
    if word_case and capitals == [start]:
        prefix.append(_TITLE)
    # UPPER has no end of its own, so it must not be able to run on into the next piece.
    elif word_case and capitals == list(range(start, len(base))) and not may_end_inside_word(piece):
        prefix.append(_UPPER)
    elif capitalize:
        prefix += map(_CAPITALS.__getitem__, capitals)
    else:
        return base
    return base.lower() if is_ascii else "".join([remove_capital(char) or char for char in base])


def small_word_test(*, serialize: bool, repeat: bool) -> Callable[[str], object]:
    """Return a test that only text passes which is one piece and needs no operator."""
    return _word_test("", "a-z" if serialize else _SMALL_LETTERS, repeat)


def capitalised_word_test(*, repeat: bool) -> Callable[[str], object]:
    """Return a test that only text passes which is one piece and needs no operator but for its first letter."""
    return _word_test("[A-Z]", "a-z", repeat)


def _word_test(initial: str, letters: str, repeat: bool) -> Callable[[str], object]:
    no_run = rf"(?!.*?(.+?)\1{{{MIN_COPIES - 1}}})" if repeat else ""
    return re.compile(rf"(?={_SIGNS}?{initial}[{letters}]{{1,{_MOST_LETTERS}}}\Z){no_run}").match
