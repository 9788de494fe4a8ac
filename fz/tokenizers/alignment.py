"""Say which characters of a text each of its tokens stands for, under any tokenizer."""

import re
from typing import NamedTuple

import numpy as np

from fz.codec.codec import operators_of
from fz.codec.instructions import OPERATORS, RESERVED, Scope
from fz.tokenizers.bpe import Tokenizer, stream_bytes
from fz.tokenizers.hugging_face import AnyTokenizer, HuggingFaceTokenizer

_REPEATS = re.compile(
    "|".join(op.char + "." * len(op.parameters) for op in OPERATORS.values() if op.scope is Scope.SPAN)
)


class Aligned(NamedTuple):
    """A text's ids, and the range of characters of each. Both ends rise from token to token.

    An operator or a parameter has an empty range at the start of its piece. A repeat stands for the copies that
    it adds, and each byte of a character for that character.
    """

    ids: list[int]
    starts: np.ndarray
    ends: np.ndarray


def align(tokenizer: AnyTokenizer, text: str) -> Aligned:
    """Encode `text`, which is normalised already, and place its tokens in it."""
    if isinstance(tokenizer, HuggingFaceTokenizer):
        ids, stated_ends = tokenizer.encode_with_ends(text)
        # Stated starts may leave out a token's leading space, so each token begins where the last one ended.
        edges = np.maximum.accumulate([0, *stated_ends])
        return Aligned(ids, np.minimum(edges[:-1], edges[1:] - 1).clip(min=0), edges[1:])
    ids = tokenizer.encode(text)
    data = stream_bytes(tokenizer, ids)
    distinct, which = np.unique(np.array(ids, np.int64), return_inverse=True)
    sizes = np.array([len(stream_bytes(tokenizer, [token])) for token in distinct.tolist()], np.int64)[which]
    byte_ends = sizes.cumsum()
    begins_char = np.frombuffer(data, np.uint8) & 0xC0 != 0x80
    char_of_byte = begins_char.cumsum() - 1
    edges = np.concatenate([[0], _widths(tokenizer, data.decode()).cumsum()])
    return Aligned(ids, edges[char_of_byte[byte_ends - sizes]], edges[char_of_byte[byte_ends - 1] + 1])


def code_points(text: str) -> np.ndarray:
    """Return the code point of each character."""
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)


def _widths(tokenizer: Tokenizer, stream: str) -> np.ndarray:
    """Return how many characters of text each character of an operator stream yields."""
    widths = np.ones(len(stream), np.int32)
    if operators_of(tokenizer.codec):
        codes = code_points(stream)
        widths[(codes >= RESERVED.start) & (codes < RESERVED.stop)] = 0
        for match in _REPEATS.finditer(stream):
            repeat = OPERATORS[match[0][0]](*(ord(char) - RESERVED.start for char in match[0][1:]))
            start, end = repeat.span()
            widths[match.start()] = (end - start) * (repeat.arguments[-1] - 1)
    return widths
