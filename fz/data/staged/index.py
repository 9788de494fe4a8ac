"""The index of a staged corpus: tables of its segments and documents, on disk so that they take no heap."""

import hashlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fz.data.staged.text_files import TextFile, map_file

_BLOCK_ROWS = 8_192
_MOST_OPEN_FILES = 8_192

NUMBER = np.dtype("<u8")
# `key` is a hash of the text under NFC and `size` its length there. `chars` and `offset` count the raw text.
_COUNTS = [("key", "<u8"), ("chars", "<u4"), ("size", "<u4"), ("offset", "<i8"), ("last", "?")]
SEGMENT = np.dtype([*_COUNTS, ("file", "<u4"), ("start", "<i8"), ("stop", "<i8")])
# Consecutive segments of one document.
RANGE = np.dtype([("key", "<u8"), ("first", "<i8"), ("count", "<i8"), ("size", "<i8"), ("chars", "<i8")])


class IndexWriter:
    """Adds stored files to the tables in `folder`.

    Attributes:
        content_hash: Of all text so far, with where each document ends.
        cut_rows: The segments at which a cap, not the document, made the end.
    """

    def __init__(self, folder: Path, *, is_grouped: bool) -> None:
        self._folder, self._is_grouped = folder, is_grouped
        self.files: list[str] = []
        self.cut_rows: list[int] = []
        self.num_segments = self.num_documents = self.num_chars = self.python_chars = 0
        self.content_hash = hashlib.sha256()

    def add(self, stored: TextFile) -> None:
        """Add the next file."""
        for columns, data in stored.batches():
            self.content_hash.update(data)
            segments, ends = np.zeros(len(columns["key"]), SEGMENT), np.flatnonzero(columns["rows"])
            for name in ("key", "chars", "size", "start", "stop"):
                segments[name] = columns[name]
            segments["file"], segments["last"] = len(self.files), columns["rows"] > 0
            segments["offset"] = self.num_chars + segments["chars"].cumsum(dtype=np.int64) - segments["chars"]
            documents = np.zeros(len(ends), RANGE)
            for name in ("key", "size", "chars"):
                documents[name] = columns[f"document_{name}"][ends]
            documents["count"] = columns["rows"][ends]
            documents["first"] = self.num_segments + ends + 1 - documents["count"]
            tables = {"segments": segments, "documents": documents, "groups": columns["group"][ends]}
            for name in list(tables)[: 2 + self._is_grouped]:
                write_table(self._folder / f"{name}.bin", [tables[name]], append=True)
            self.num_segments += len(segments)
            self.num_chars += int(segments["chars"].sum(dtype=np.int64))
        self.files.append(stored.path.name)
        self.cut_rows += [self.num_segments - 1] * stored.is_cut
        self.num_documents += stored.num_documents
        self.python_chars += stored.python_chars


class Index:
    """Random access to the text of the corpus in `folder`, whose `files` lie beside that folder.

    Attributes:
        groups: A hash of each document's group, if the source has groups.
    """

    def __init__(self, folder: Path, files: list[str]) -> None:
        self.segments = open_table(folder / "segments.bin", SEGMENT)
        self.documents = open_table(folder / "documents.bin", RANGE)
        self.groups = open_table(path, NUMBER) if (path := folder / "groups.bin").exists() else None
        self.offsets = self.segments["offset"]
        self._file = lru_cache(_MOST_OPEN_FILES)(lambda number: memoryview(map_file(folder.parent / files[number])))

    def text(self, row: int) -> str:
        """Return the text of one segment."""
        *_, number, start, stop = self.segments.item(row)
        return str(self._file(number)[start:stop], "utf-8")

    def document_of(self, row: int) -> int:
        """Return the number of the document that has this segment."""
        return bisect_right(self.documents["first"], row) - 1


def write_table(path: Path, tables: Iterable[np.ndarray], *, append: bool = False) -> None:
    """Write records into a file that `open_table` can map."""
    with path.open("ab" if append else "wb") as file:
        file.writelines(table.tobytes() for table in tables)


def open_table(path: Path, dtype: np.dtype, *, writable: bool = False) -> np.ndarray:
    """Map a table into memory."""
    if not path.stat().st_size:
        return np.empty(0, dtype)
    return np.asarray(np.memmap(path, dtype, "r+" if writable else "r"))


def blocks(table: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a table in slices that are small enough to work on in memory."""
    return (table[start : start + _BLOCK_ROWS] for start in range(0, len(table), _BLOCK_ROWS))


def records(table: np.ndarray) -> Iterator[Any]:
    """Yield a table's records as plain Python values."""
    for block in blocks(table):
        yield from block.tolist()


def write_key_order(keys: np.ndarray, path: Path) -> np.ndarray:
    """Write and return the indices of `keys` in the order of their leading bits, and by index within those."""
    # An index rides in its key's low bits, since only a plain array sorts in place.
    mask = np.uint64((1 << len(keys).bit_length()) - 1)
    numbered = zip(range(0, len(keys), _BLOCK_ROWS), blocks(keys), strict=True)
    write_table(path, (block & ~mask | np.arange(start, start + len(block), dtype=NUMBER) for start, block in numbered))
    order = open_table(path, NUMBER, writable=True)
    order.sort()
    order &= mask
    return order
