"""Remember the ids of the chunks that have been encoded, in bounded memory.

A dictionary needs a Python object for each chunk that it is asked about, which costs more than the look-up. So
a table stands in front of it, in which NumPy finds a whole block's short chunks at once, by their bytes.
"""

from collections.abc import Callable
from threading import Lock

import numpy as np

from fz.codec.stages.chunks import slices

PACKED_ID = np.dtype("<u4")  # ids are passed around as bytes, which join faster than lists do
_MAX_ENTRIES = 1 << 17
_MAX_CHUNK_BYTES = 96
_MAX_BYTES = 1 << 23
_SLOT_BITS = 17
_KEY_BYTES = 16  # a chunk, then zeros, then its size; longer chunks are never found in the table
_MASKS = np.tril(np.full((_KEY_BYTES + 1, _KEY_BYTES), 0xFF, np.uint8), -1)  # row n keeps the first n bytes
# A row of the table: the two halves of a key, and where the chunk's ids end in the pool, and their number.
_ROW = np.dtype([("low", np.uint64), ("high", np.uint64), ("end", np.intp), ("count", np.intp)])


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
        sizes = np.minimum(ends - starts, _KEY_BYTES)
        low, high = _keys(data[starts[0] : ends[-1]], starts - starts[0], sizes)
        slots = _hash(low, high)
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


def _hash(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    mixed = (low ^ high * 0xC2B2AE3D27D4EB4F) * 0x9E3779B97F4A7C15
    return (mixed >> (64 - _SLOT_BITS)).astype(np.intp)


def _ranges(ends: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the `count` numbers before each end, one range after another."""
    ends_in_result = counts.cumsum()
    return (ends - ends_in_result).repeat(counts) + np.arange(ends_in_result[-1])
