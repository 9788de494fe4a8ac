"""Say where in a text each character of its operator stream lies."""

import re

import numpy as np

from fz.codec.codec import Codec, decoder_of, operators_of
from fz.codec.instructions import OPERATORS, RESERVED, Scope

_REPEATS = re.compile(
    "|".join(op.char + "." * len(op.parameters) for op in OPERATORS.values() if op.scope is Scope.SPAN)
)


def code_points(text: str) -> np.ndarray:
    """Return the code point of each character."""
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)


def text_edges(codec: Codec, stream: str) -> np.ndarray:
    """Return the position in the text at which each character of `stream` begins, and then the text's length."""
    widths = np.ones(len(stream), np.int32)
    if operators_of(codec):
        codes = code_points(stream)
        widths[(codes >= RESERVED.start) & (codes < RESERVED.stop)] = 0
        for match in _REPEATS.finditer(stream):
            repeat = OPERATORS[match[0][0]](*(ord(char) - RESERVED.start for char in match[0][1:]))
            start, end = repeat.span()
            widths[match.start()] = (end - start) * (repeat.arguments[-1] - 1)
    return after_rules(codec, stream, np.concatenate([[0], widths.cumsum()]))


def after_rules(codec: Codec, stream: str, positions: np.ndarray) -> np.ndarray:
    """Move positions in the text that all other operators give into the text that the rules then make of it.

    What a rule adds or takes away counts as the end of its base.
    """
    if not codec.rules:
        return positions
    starts, olds, news = np.array([(0, 0, 0), *decoder_of(codec).rewrites(stream)]).T
    last = starts.searchsorted(positions, "right") - 1
    growth = (news - olds).cumsum()
    end = (starts + olds + growth)[last]  # of the last rewritten piece
    within = np.minimum(positions + (growth - news + olds)[last], end)
    return np.where(positions < (starts + olds)[last], within, positions + growth[last])
