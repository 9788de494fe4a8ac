"""Tables of fixed-size records on disk, so that a corpus's index takes no heap however long it is."""

import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

_BLOCK_BYTES = 1 << 20
_BLOCK_ROWS = 8_192

INDEX = np.dtype("<u8")
# `key` is a hash of the text under NFC. `chars` counts the raw text and `size` the normalised one.
SEGMENT = np.dtype([("key", "<u8"), ("chars", "<u4"), ("size", "<u4"), ("last", "?")])
# Consecutive segments of one document.
RANGE = np.dtype([("key", "<u8"), ("first", "<i8"), ("count", "<i8"), ("size", "<i8")])


class Extent(NamedTuple):
    """The start of a file, as its length and checksum."""

    num_bytes: int = 0
    checksum: int = 0


def begins_with(path: Path, extent: Extent) -> bool:
    """Tell whether all of `extent` reached the disk, and is still there."""
    checksum, missing = 0, extent.num_bytes
    if not path.is_file():
        return False
    with path.open("rb") as file:
        while block := file.read(min(missing, _BLOCK_BYTES)):
            checksum, missing = zlib.crc32(block, checksum), missing - len(block)
    return not missing and checksum == extent.checksum


class GrowingFile:
    """Keeps the start of a file, if asked to, and writes after it."""

    def __init__(self, path: Path, kept: Extent | None = None) -> None:
        if kept is None:
            path.unlink(missing_ok=True)  # another process may still have it open
        self._num_bytes, self._checksum = kept or Extent()
        self._file = path.open("wb" if kept is None else "rb+")
        self._file.seek(self._num_bytes)
        self._file.truncate()
        self._to_skip = 0

    @property
    def closed(self) -> bool:
        return self._file.closed

    def skip_next(self, num_bytes: int) -> None:
        """Drop so many of the next bytes written, because the file holds them already."""
        self._to_skip = num_bytes

    def write(self, data: bytes) -> None:
        """Add bytes at the end."""
        new = memoryview(data)[self._to_skip :]
        self._to_skip -= len(data) - len(new)
        self._file.write(new)
        self._num_bytes, self._checksum = self._num_bytes + len(new), zlib.crc32(new, self._checksum)

    def extent(self) -> Extent:
        """Hand all that is written to the system, and return how much that is."""
        self._file.flush()
        return Extent(self._num_bytes, self._checksum)

    def close(self) -> None:
        """Write what is left, and close the file."""
        self._file.close()


class TableWriter:
    """Append records to a file that `open_table` can map."""

    def __init__(self, path: Path, dtype: np.dtype, kept: Extent | None = None) -> None:
        self._file, self._dtype = GrowingFile(path, kept), dtype
        self._pending: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with closing(self._file):
            self._flush()

    def extent(self) -> Extent:
        """Write all records so far, and return what a later writer can keep."""
        self._flush()
        return self._file.extent()

    def append(self, record: Any) -> None:
        self._pending.append(record)
        if len(self._pending) == _BLOCK_ROWS:
            self._flush()

    def extend(self, rows: np.ndarray) -> None:
        """Append a block of records."""
        self._flush()
        self._file.write(rows.astype(self._dtype, copy=False).tobytes())

    def _flush(self) -> None:
        if self._pending:
            self._file.write(np.array(self._pending, self._dtype).tobytes())
            self._pending.clear()


def open_table(path: Path, dtype: np.dtype, *, writable: bool = False) -> np.ndarray:
    """Map a table into memory, without half a record that a killed writer may have left."""
    if not (num_rows := path.stat().st_size // dtype.itemsize):
        return np.empty(0, dtype)
    return np.asarray(np.memmap(path, dtype, "r+" if writable else "r", shape=num_rows))


def blocks(table: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a table in slices that are small enough to work on in memory."""
    return (table[start : start + _BLOCK_ROWS] for start in range(0, len(table), _BLOCK_ROWS))


def records(table: np.ndarray) -> Iterator[Any]:
    """Yield a table's records as plain Python values."""
    for block in blocks(table):
        yield from block.tolist()


def write_key_order(ranges: np.ndarray, path: Path) -> None:
    """Write the indices of `ranges` in the order of their keys' leading bits, and by index within those."""
    # An index rides in its key's low bits, since only a plain array sorts in place.
    mask = np.uint64((1 << len(ranges).bit_length()) - 1)
    with path.open("wb") as file:
        for start in range(0, len(ranges), _BLOCK_ROWS):
            keys = ranges["key"][start : start + _BLOCK_ROWS]
            indices = np.arange(start, start + len(keys), dtype=INDEX)
            file.write((keys & ~mask | indices).astype(INDEX).tobytes())
    order = open_table(path, INDEX, writable=True)
    order.sort()
    order &= mask
