"""Measure one generation (section 4.3 of the paper). Generated code is parsed, never run."""

import ast
import re
import warnings
from collections.abc import Sequence

import numpy as np

from fz.codec.instructions import RESERVED_CLASS

MATCHED_WORDS = 32
_NGRAM_SIZES = (2, 3, 4)
_find_content = re.compile(rf"[^\s{RESERVED_CLASS}]").search


def cycle_at_end(ids: Sequence[int], *, max_period: int = 20, repeats: int = 4) -> int | None:
    """Return where a cycle that `ids` end with, `repeats` times in a row, begins; or None."""
    for period in range(1, min(max_period, len(ids) // repeats) + 1):
        start = len(ids) - period * repeats
        if ids[-1] == ids[-1 - period] and ids[start:-period] == ids[start + period :]:
            return start
    return None


def collapse_start(ids: Sequence[int], *, max_period: int = 20, repeats: int = 4) -> int | None:
    """Return where the first cycle to be repeated `repeats` times in a row begins, or None."""
    for end in range(repeats, len(ids) + 1):
        if (start := cycle_at_end(ids[:end], max_period=max_period, repeats=repeats)) is not None:
            return start
    return None


def text_cycle(text: str, *, max_period: int = 80, repeats: int = 4, min_chars: int = 32) -> range | None:
    """Return the first stretch of `text` to have `repeats` copies in a row and `min_chars` characters, or None.

    The least length keeps indentation, an ellipsis or a round number from counting as a collapse.
    """
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)
    cycles = []
    for period in range(1, min(max_period, len(text) // repeats) + 1):
        length = max(period * repeats, min_chars)
        is_echoed = codes[period:] == codes[:-period]
        if (start := is_echoed.tobytes().find(b"\1" * (length - period))) >= 0:
            cycles.append(range(start, start + length))
    return min(cycles, key=lambda cycle: cycle.stop, default=None)


def is_empty(text: str) -> bool:
    """Tell whether `text` holds nothing but whitespace and operators."""
    return _find_content(text) is None


def repetition_rate(text: str) -> float:
    """Return the share of duplicate word n-grams, averaged over n = 2, 3, 4. An n with no n-gram counts as 0."""
    words = text.lower().split()
    shares = []
    for size in _NGRAM_SIZES:
        ngrams = [tuple(words[start : start + size]) for start in range(len(words) - size + 1)]
        shares.append(1 - len(set(ngrams)) / len(ngrams) if ngrams else 0.0)
    return sum(shares) / len(shares)


def matched_repetition_rate(text: str) -> float | None:
    """Return the repetition rate of the first 32 words, or None if there are fewer."""
    words = text.split()
    return repetition_rate(" ".join(words[:MATCHED_WORDS])) if len(words) >= MATCHED_WORDS else None


def parses(source: str) -> bool:
    """Tell whether `source` is valid Python."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            ast.parse(source)
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            return False
    return True


def valid_lines(prompt: str, text: str, *, finished: bool = False) -> int:
    """Return the most whole lines from the start of `text` that parse after `prompt`.

    A last line with no line end is whole only if the model `finished` there.
    """
    *lines, rest = text.split("\n")
    if finished and rest:
        lines.append(rest)
    counts = range(len(lines), 0, -1)
    return next((count for count in counts if parses(prompt + "\n".join(lines[:count]) + "\n")), 0)
