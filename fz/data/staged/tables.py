"""Tables of fixed-size records on disk, so that a corpus's index takes no heap however long it is."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, Self

import numpy as np

from fz.data.staged.growing import Extent, GrowingFile

_BLOCK_ROWS = 8_192

INDEX = np.dtype("<u8")
# `key` is a hash of the text under NFC. `chars` counts the raw text and `size` the normalised one.
SEGMENT = np.dtype([("key", "<u8"), ("chars", "<u4"), ("size", "<u4"), ("last", "?")])
# Consecutive segments of one document.
SPAN = np.dtype([("key", "<u8"), ("first", "<i8"), ("count", "<i8"), ("size", "<i8")])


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

    def _flush(self) -> None:
        self._file.write(np.array(self._pending, self._dtype).tobytes())
        self._pending.clear()


def open_table(path: Path, dtype: np.dtype, *, writable: bool = False) -> np.ndarray:
    """Map a table into memory."""
    if not path.stat().st_size:
        return np.empty(0, dtype)
    return np.asarray(np.memmap(path, dtype, "r+" if writable else "r"))


def records(table: np.ndarray) -> Iterator[Any]:
    """Yield a table's records as plain Python values."""
    for start in range(0, len(table), _BLOCK_ROWS):
        yield from table[start : start + _BLOCK_ROWS].tolist()


def write_key_order(spans: np.ndarray, path: Path) -> None:
    """Write the indices of `spans` in the order of their keys' leading bits, and by index within those."""
    # An index rides in its key's low bits, since only a plain array sorts in place.
    mask = np.uint64((1 << len(spans).bit_length()) - 1)
    with path.open("wb") as file:
        for start in range(0, len(spans), _BLOCK_ROWS):
            keys = spans["key"][start : start + _BLOCK_ROWS]
            indices = np.arange(start, start + len(keys), dtype=INDEX)
            file.write((keys & ~mask | indices).astype(INDEX).tobytes())
    order = open_table(path, INDEX, writable=True)
    order.sort()
    order &= mask
