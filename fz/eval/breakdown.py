"""Split a text's bits by kind of text. The kinds follow from the text alone, so all tokenizers share them."""

import unicodedata
from functools import cache

import numpy as np

from fz.codec.unicode import without_accents
from fz.tokenizers.alignment import code_points

KINDS = ("lower_words", "capitalised_words", "accented_words", "digits", "white_space", "punctuation", "other")
_LOWER, _CAPITALISED, _ACCENTED, _DIGITS, _SPACE, _PUNCTUATION, OTHER = range(len(KINDS))
# A word is of the last of these kinds that any of its letters has.
_WORD_KINDS = np.array([OTHER, _LOWER, _CAPITALISED, _ACCENTED], np.uint8)


def kinds_of(text: str) -> np.ndarray:
    """Return each character's index in `KINDS`. A space just before something visible belongs to that."""
    codes = code_points(text)
    distinct, which = np.unique(codes, return_inverse=True)
    traits = np.array([_traits(chr(code)) for code in distinct.tolist()], np.int8).reshape(-1, 2)
    kinds, ranks = traits[which, 0], traits[which, 1]
    is_letter = ranks >= 0
    if is_letter.any():
        begins_word = is_letter & ~np.concatenate([[False], is_letter[:-1]])
        word_kinds = _WORD_KINDS[np.maximum.reduceat(ranks, np.flatnonzero(begins_word))]
        kinds[is_letter] = word_kinds[begins_word.cumsum()[is_letter] - 1]
    leading_spaces = np.flatnonzero((codes[:-1] == ord(" ")) & (kinds[1:] != _SPACE))
    kinds[leading_spaces] = kinds[leading_spaces + 1]
    return kinds


def bytes_by_kind(text: str, start: int, stop: int) -> list[int]:
    """Return the UTF-8 bytes of each kind in `text[start:stop]`."""
    sizes = np.searchsorted([0, 0x80, 0x800, 0x10000], code_points(text[start:stop]), "right")
    return np.bincount(kinds_of(text)[start:stop], sizes, len(KINDS)).astype(int).tolist()


def nats_by_kind(text: str, starts: np.ndarray, ends: np.ndarray, nats: np.ndarray) -> list[float]:
    """Share the loss of each token evenly among its characters in `text`, and return the sum for each kind.

    An operator has no characters. It is charged to the word that it changes, which may follow one other character.
    """
    kinds = np.append(kinds_of(text), [OTHER, OTHER])
    starts, ends = starts.clip(0, len(text)), ends.clip(0, len(text))
    is_word = np.isin(kinds, _WORD_KINDS)
    is_operator = starts == ends
    starts = starts + (is_operator & ~is_word[starts] & is_word[starts + 1] & (starts + 1 < len(text)))
    widths = np.where(is_operator, 1, ends - starts)
    within_token = np.arange(widths.sum()) - np.repeat(widths.cumsum() - widths, widths)
    characters = np.repeat(starts, widths) + within_token
    return np.bincount(kinds[characters], np.repeat(nats / widths, widths), len(KINDS)).tolist()


@cache
def _traits(char: str) -> tuple[int, int]:
    """Return a character's kind, and for a letter its index in `_WORD_KINDS`, or else -1."""
    category = unicodedata.category(char)[0]
    if category not in "LM":
        return _SPACE if char.isspace() else _DIGITS if category == "N" else _PUNCTUATION, -1
    if without_accents(char) != char:
        return OTHER, 3
    return OTHER, 2 if char.isupper() or char.istitle() else int(char.islower())
