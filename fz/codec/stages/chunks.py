"""Cut text quickly at most of the points where the Llama split would, and at no others.

A regular expression spends most of its time starting each match. Most of the split's rules need only a look
at neighbouring bytes, which NumPy does for a whole block at once. The chunks between those points split
alone as they do in the text, so only each distinct chunk has to meet the regular expression.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

_BLOCK_BYTES = 1 << 16
# Kinds of byte. E2 80 begins U+2000 to U+203F, which are curly quotes, dashes and the like, and no letters.
_KINDS = _LETTER, _DIGIT, _SYMBOL, _SPACE, _TAB, _LINE_END, _E2, _OTHER = range(8)
# Kinds of the byte after it. Only some of the characters outside ASCII are sure to be no whitespace.
_NEXT_KINDS = _VISIBLE, _80, _UNKNOWN, _ = range(4)
_WIDE_SPACE_LEADS = b"\xc2\xe1\xe2\xe3"


def chunk_edges(data: bytes, *, for_merges: bool = False) -> Iterator[np.ndarray]:
    """Yield the edges of the chunks of UTF-8 `data`, a bounded number at a time. Each array begins as the last ended.

    With `for_merges` the cuts are instead at points that no merge of a plain BPE can span (see `is_plain_bpe`):
    after each line end, but never between a word and its indentation.
    """
    done = 0
    for start in range(0, len(data), _BLOCK_BYTES):
        end = start + _BLOCK_BYTES
        cuts = start + _find_cuts(data[start:end], for_merges)  # a block's edge is no cut
        edges = np.concatenate([[done], cuts, [len(data)]] if end >= len(data) else [[done], cuts])
        if len(edges) > 1:
            done = edges[-1]
            yield edges


def slices(data: bytes, starts: np.ndarray, ends: np.ndarray) -> list[bytes]:
    """Return the parts of `data` from each of `starts` to its end."""
    return [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def _find_cuts(block: bytes, for_merges: bool) -> np.ndarray:
    *byte_tables, rules = _tables(for_merges)
    kinds, next_kinds = (np.frombuffer(block.translate(table), np.uint8) for table in byte_tables)
    codes = (kinds[:-2] * len(_KINDS) + kinds[1:-1]) * len(_NEXT_KINDS) + next_kinds[2:]
    return np.frombuffer(codes.tobytes().translate(rules), bool).nonzero()[0] + 1


def _kind(byte: int) -> int:
    char = chr(byte)
    if not char.isascii():
        return _E2 if byte == 0xE2 else _OTHER
    if char.isalnum():
        return _LETTER if char.isalpha() else _DIGIT
    blanks = {" ": _SPACE, "\t": _TAB, "\n": _LINE_END, "\r": _LINE_END}
    return blanks.get(char, _SYMBOL if char.isprintable() else _OTHER)


def _next_kind(byte: int) -> int:
    if byte == 0x80:
        return _80
    return _VISIBLE if byte > ord(" ") and byte not in _WIDE_SPACE_LEADS else _UNKNOWN


def _cuts_before(previous: int, current: int, following: int, for_merges: bool) -> bool:
    if previous == _LETTER:
        return following == _80 if current == _E2 else current not in (_LETTER, _OTHER)
    if previous == _DIGIT or (previous == _SYMBOL and current in (_DIGIT, _SPACE, _TAB)):
        return True
    if previous == _LINE_END and current in (_LETTER, _DIGIT, _SYMBOL):
        return True
    if for_merges and previous in (_SPACE, _TAB, _LINE_END):
        return previous == _LINE_END and current != _LINE_END
    return current == _SPACE and following == _VISIBLE


@cache
def _tables(for_merges: bool) -> tuple[bytes, bytes, bytes]:
    """Return `bytes.translate` tables: a byte's kind, its kind as the next one, and whether three make a cut."""
    cuts = (_cuts_before(*kinds, for_merges) for kinds in product(_KINDS, _KINDS, _NEXT_KINDS))
    return bytes(map(_kind, range(256))), bytes(map(_next_kind, range(256))), bytes(cuts)
