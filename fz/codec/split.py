"""Cut text into the pieces that the codec encodes one at a time (section 3.4 of the paper)."""

import re

import regex

from fz.codec.instructions import MAX_PIECE_CHARS

_CONTRACTION = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
LLAMA_PATTERN = _CONTRACTION + r"|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
JOINED_MARKS_PATTERN = LLAMA_PATTERN.replace(r"\p{L}+", r"\p{L}[\p{L}\p{M}]*")

_find_with_marks = regex.compile(JOINED_MARKS_PATTERN).findall
_find_unicode = regex.compile(LLAMA_PATTERN).findall
# The standard library's engine is about twice as fast, but knows no Unicode classes.
_find_ascii = re.compile(
    LLAMA_PATTERN.replace(r"\p{L}\p{N}", "A-Za-z0-9").replace(r"\p{L}", "[A-Za-z]").replace(r"\p{N}", "[0-9]"), re.ASCII
).findall
_is_contraction = regex.compile(_CONTRACTION).fullmatch
_at_case_boundaries = regex.compile(r"(?<=\p{Ll})(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll})").split


def split_pattern(join_marks: bool) -> str:
    """Return the regular expression that `llama_split` follows."""
    return JOINED_MARKS_PATTERN if join_marks else LLAMA_PATTERN


def llama_split(text: str, join_marks: bool = False) -> list[str]:
    """Return the matches of the Llama pattern, which together are `text`. `join_marks` keeps marks in their word."""
    if text.isascii():
        return _find_ascii(text)
    return _find_with_marks(text) if join_marks else _find_unicode(text)


def cut(match: str, *, split_case: bool) -> list[str]:
    """Cut one match at case boundaries, if asked, and then so that every position fits a parameter."""
    parts = _at_case_boundaries(match) if split_case and not match.islower() else [match]
    if len(match) <= MAX_PIECE_CHARS:
        return parts
    return [part[at : at + MAX_PIECE_CHARS] for part in parts for at in range(0, len(part), MAX_PIECE_CHARS)]


def may_end_inside_word(piece: str) -> bool:
    """Tell whether small letters can follow `piece` directly, as after the `'LL` of `'LLama`."""
    return len(piece) == MAX_PIECE_CHARS or _is_contraction(piece) is not None
