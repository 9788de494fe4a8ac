"""Cut text quickly at most of the points where the Llama split would, and at no others.

A regular expression spends most of its time starting each match. Three of the split's rules need only a look
at neighbouring bytes, which NumPy does for a whole block at once. The chunks between those points split
alone as they do in the text, so only each distinct chunk has to meet the regular expression.

No cut falls inside a run of blanks, so no token that was learned within the split's pieces can span one.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

_BLOCK_BYTES = 1 << 16
_CUT, _NO_CUT = b"\xff", b"\xfe"  # neither occurs in UTF-8
# Kinds of byte. A wide one is part of a character outside ASCII, and some of those begin whitespace.
_LETTER, _DIGIT, _SYMBOL, _SPACE, _TAB, _CONTROL, _WIDE, _WIDE_MAYBE_SPACE = range(8)
_WIDE_SPACE_LEADS = b"\xc2\xe1\xe2\xe3"


def chunk_blocks(text: str) -> Iterator[list[bytes]]:
    """Yield the UTF-8 chunks of `text`, a bounded number at a time."""
    data = text.encode()
    unfinished: list[bytes] = []
    for start in range(0, len(data), _BLOCK_BYTES):
        chunks = _cut(data[start : start + _BLOCK_BYTES])
        unfinished.append(chunks[0])  # a block's edge is no cut
        if len(chunks) > 1:
            chunks[0], unfinished = b"".join(unfinished), [chunks.pop()]
            yield chunks
    yield [b"".join(unfinished)]


def _cut(block: bytes) -> list[bytes]:
    *byte_tables, rules = _tables()
    kinds, visible = (np.frombuffer(block.translate(table), np.uint8) for table in byte_tables)
    codes = kinds[:-2] * 16 + kinds[1:-1] * 2 + visible[2:]
    marked = bytearray(_NO_CUT) * (2 * len(block))  # a mark before each byte
    marked[1::2] = block
    marked[2 : 2 * len(codes) + 2 : 2] = codes.tobytes().translate(rules)
    return bytes(marked.translate(None, _NO_CUT)).split(_CUT)


def _kind(byte: int) -> int:
    if byte >= 0x80:
        return _WIDE_MAYBE_SPACE if byte in _WIDE_SPACE_LEADS else _WIDE
    char = chr(byte)
    if char.isalnum():
        return _LETTER if char.isalpha() else _DIGIT
    if char in " \t":
        return _SPACE if char == " " else _TAB
    return _SYMBOL if char.isprintable() else _CONTROL


def _cuts_before(previous: int, current: int, *, visible_follows: bool) -> bool:
    """A piece ends with a word or a digit, and one begins at a lone space that something visible follows."""
    word_ends = previous == _LETTER and current in (_DIGIT, _SYMBOL, _SPACE, _TAB, _CONTROL)
    word_begins = current == _SPACE and visible_follows and previous not in (_SPACE, _TAB)
    return word_ends or previous == _DIGIT or word_begins


@cache
def _tables() -> tuple[bytes, bytes, bytes]:
    """Return `bytes.translate` tables: a byte's kind, whether it is visible, and the mark that both lead to."""
    kinds = bytes(map(_kind, range(256)))
    visible = bytes(kind in (_LETTER, _DIGIT, _SYMBOL, _WIDE) for kind in kinds)
    cuts = (_cuts_before(code // 16, code // 2 % 8, visible_follows=code % 2 == 1) for code in range(256))
    return kinds, visible, b"".join(_CUT if cut else _NO_CUT for cut in cuts)
