"""Say where in a text each character of its operator stream lies."""

import re

import numpy as np

from fz.codec.codec import Codec, operators_of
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
    return np.concatenate([[0], widths.cumsum()])
