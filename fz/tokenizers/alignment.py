"""Say where in a text each character of its operator stream lies."""

import re
from functools import lru_cache

import numpy as np

from fz.codec.codec import Codec, decoder_of, operators_of
from fz.codec.instructions import OPERATORS, RESERVED, Scope

_RESERVED_LEAD = 0xEE  # the first byte of each operator and parameter, and of nothing else
_REPEATS = re.compile(
    "|".join(op.char + "." * len(op.parameters) for op in OPERATORS.values() if op.scope is Scope.SPAN)
)


def code_points(text: str) -> np.ndarray:
    """Return the code point of each character."""
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)


def text_length(data: bytes) -> int:
    """Return how many characters the UTF-8 of a stream with operators, and without rules, decodes to."""
    stream = data.decode(errors="ignore")
    return len(stream) - data.count(_RESERVED_LEAD) + sum(map(_added_by, _REPEATS.findall(stream)))


@lru_cache(maxsize=1 << 12)
def _added_by(spelled: str) -> int:
    repeat = OPERATORS[spelled[0]](*(ord(char) - RESERVED.start for char in spelled[1:]))
    start, end = repeat.span()
    return (end - start) * (repeat.arguments[-1] - 1)


def text_edges(codec: Codec, stream: str) -> np.ndarray:
    """Return the position in the text at which each character of `stream` begins, and then the text's length."""
    widths = np.ones(len(stream), np.int32)
    if operators_of(codec):
        codes = code_points(stream)
        widths[(codes >= RESERVED.start) & (codes < RESERVED.stop)] = 0
        for match in _REPEATS.finditer(stream):
            widths[match.start()] = _added_by(match[0])
    return after_rules(codec, stream, np.concatenate([[0], widths.cumsum()]))


def char_spans(codec: Codec, stream: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a span for each character of the stream. The last of a repeated unit stands for the copies too."""
    found = list(decoder_of(codec).actions(stream)) if operators_of(codec) else []
    widths = np.ones(len(stream), dtype=int)
    for spelling, target, copies in found:
        widths[spelling.start : spelling.stop] = 0
        widths[target[-1]] += len(target) * (copies - 1)
    ends = np.cumsum(widths)
    starts = ends - widths
    for spelling, target, _ in found:
        starts[spelling.start : spelling.stop] = starts[target[0]]
        ends[spelling.start : spelling.stop] = ends[target[-1]]
    starts, ends = (after_rules(codec, stream, edges) for edges in (starts, ends))
    return np.minimum(starts, ends - 1).clip(min=0), ends.clip(min=1)  # a rule may leave a character no text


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
