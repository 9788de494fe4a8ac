"""Cut text quickly at most of the points where the Llama split would, and at no others.

A regular expression spends most of its time starting each match. Most of the split's rules need only a look
at neighbouring bytes, which NumPy does for a whole block at once. The chunks between those points split
alone as they do in the text, so only each distinct chunk has to meet the regular expression.

A dictionary needs a Python object for each chunk that it is asked about, which costs more than the look-up. So
a table stands in front of it, in which NumPy finds a whole block's short chunks at once, by their bytes.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from threading import Lock

import numpy as np

_BLOCK_BYTES = 1 << 16
# Kinds of byte. E2 80 begins U+2000 to U+203F, which are curly quotes, dashes and the like, and no letters.
_KINDS = _LETTER, _DIGIT, _SYMBOL, _SPACE, _TAB, _LINE_END, _E2, _OTHER = range(8)
# Kinds of the byte after it. Only some of the characters outside ASCII are sure to be no whitespace.
_NEXT_KINDS = _VISIBLE, _80, _UNKNOWN, _ = range(4)
_WIDE_SPACE_LEADS = b"\xc2\xe1\xe2\xe3"
PACKED_ID = np.dtype("<u4")  # ids are passed around as bytes, which join faster than lists do
_MAX_ENTRIES = 1 << 19  # an inflected language has that many forms of words
_MAX_CHUNK_BYTES = 96
_MAX_BYTES = 1 << 22  # of ids; this is what bounds the cache on text whose words seldom repeat
_FEW_CHUNKS = 256  # up to here, the table costs more than it saves
_SLOT_BITS = 17
_KEY_BYTES = 16  # a chunk, then zeros, then its size; longer chunks are never found in the table
_MASKS = np.tril(np.full((_KEY_BYTES + 1, _KEY_BYTES), 0xFF, np.uint8), -1)  # row n keeps the first n bytes
# A row of the table: the two halves of a key, and where the chunk's ids end in the pool, and their number.
_ROW = np.dtype([("low", np.uint64), ("high", np.uint64), ("end", np.intp), ("count", np.intp)])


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


class _Memo(dict[bytes, bytes]):
    """Holds what `compute` gave for short keys, and starts afresh when full. A hit runs no Python code."""

    __slots__ = ("_compute", "_num_bytes")

    def __init__(self, compute: Callable[[str], bytes]) -> None:
        self._compute = compute
        self._num_bytes = 0

    def __missing__(self, key: bytes) -> bytes:
        value = self._compute(key.decode())
        if len(key) <= _MAX_CHUNK_BYTES:
            if len(self) >= _MAX_ENTRIES or self._num_bytes >= _MAX_BYTES:
                self.clear()
                self._num_bytes = 0
            self[key] = value
            self._num_bytes += len(value)
        return value


class ChunkCache:
    """Gives the ids that `compute` would for UTF-8 chunks. Threads may share it.

    Attributes:
        look_up: Returns the packed ids of one chunk.
    """

    def __init__(self, compute: Callable[[str], bytes]) -> None:
        self.look_up: Callable[[bytes], bytes] = _Memo(compute).__getitem__
        self._table = np.zeros(1 << _SLOT_BITS, _ROW)  # a slot holds the last chunk that hashed to it
        self._pool = bytearray()
        self._lock = Lock()

    def look_up_block(self, data: bytes, edges: np.ndarray) -> np.ndarray:
        """Return the ids of `data` from the first of its chunks' `edges` to the last."""
        starts, ends = edges[:-1], edges[1:]
        if len(starts) <= _FEW_CHUNKS:
            return np.frombuffer(b"".join(map(self.look_up, slices(data, starts, ends))), PACKED_ID)
        sizes = np.minimum(ends - starts, _KEY_BYTES)
        low, high = _keys(data[starts[0] : ends[-1]], starts - starts[0], sizes)
        slots = _slot_of(low, high)
        with self._lock:
            if len(self._pool) > _MAX_BYTES:
                self._table.fill(0)
                self._pool.clear()
            rows = self._table.take(slots)
            [missing] = ((rows["low"] != low) | (rows["high"] != high) | (sizes == _KEY_BYTES)).nonzero()
            if len(missing):
                new_rows = self._add_to_pool(slices(data, starts[missing], ends[missing]))
                new_rows["low"], new_rows["high"] = low[missing], high[missing]
                rows.put(missing, new_rows)
                self._table.put(slots[missing], new_rows)
            return np.frombuffer(self._pool, PACKED_ID).take(_ranges(rows["end"], rows["count"]))

    def _add_to_pool(self, chunks: list[bytes]) -> np.ndarray:
        """Return a row for each chunk, which still lacks its key."""
        packed = list(map(self.look_up, chunks))
        rows = np.zeros(len(chunks), _ROW)
        rows["count"] = np.fromiter(map(len, packed), np.intp) // PACKED_ID.itemsize
        rows["end"] = len(self._pool) // PACKED_ID.itemsize + rows["count"].cumsum()
        self._pool += b"".join(packed)
        return rows


def _keys(data: bytes, starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both halves of each chunk's key."""
    from_each_byte = np.ndarray(len(data), f"V{_KEY_BYTES}", data + bytes(_KEY_BYTES), strides=(1,))
    keys = from_each_byte[starts].view(np.uint8).reshape(-1, _KEY_BYTES) & _MASKS.take(sizes, axis=0)
    keys[:, -1] = sizes
    low, high = keys.view(np.uint64).T
    return low, high


def _slot_of(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    mixed = (low ^ high * 0xC2B2AE3D27D4EB4F) * 0x9E3779B97F4A7C15
    return (mixed >> (64 - _SLOT_BITS)).astype(np.intp)


def _ranges(ends: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the `count` numbers before each end, one range after another."""
    ends_in_result = counts.cumsum()
    return (ends - ends_in_result).repeat(counts) + np.arange(ends_in_result[-1])
