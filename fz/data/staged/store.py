"""The text of a staged corpus: one Arrow file of segments, with tables of its segments and documents."""

import hashlib
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from fz.data.staged.tables import RANGE, SEGMENT, Extent, GrowingFile, TableWriter, begins_with, open_table, records

_BATCH_ROWS = 512  # the same in every batch, so that a row is found by division
_SCHEMA = pa.schema([("text", pa.string())])
_MAGIC_BYTES = 8  # after these, an Arrow file is a stream, which can be read without its footer
_TEXT, _SEGMENTS, _DOCUMENTS = "text.arrow", "segments.bin", "documents.bin"


def is_intact(folder: Path, state: dict[str, Any]) -> bool:
    """Tell whether a `StoreWriter` can go on from `state`."""
    return all(begins_with(folder / name, Extent(*extent)) for name, extent in state["extents"].items())


class StoreWriter:
    """Write documents, a segment at a time, and hash them on the way. Given a `state`, go on from there.

    Attributes:
        open_chars: The characters stored of a document whose last segment is still to come.
    """

    def __init__(self, folder: Path, state: dict[str, Any] | None = None) -> None:
        self.num_segments = self.num_documents = self.num_chars = 0
        self.content_hash = hashlib.sha256()
        self._pending: list[bytes] = []
        self._begin_document()
        kept = {name: Extent(*extent) for name, extent in state["extents"].items()} if state else {}
        self._files = files = ExitStack()
        self._sink = files.enter_context(closing(GrowingFile(folder / _TEXT, kept.get(_TEXT))))
        self._arrow = pa.ipc.new_file(pa.PythonFile(self._sink, mode="w"), _SCHEMA)
        self._segments = files.enter_context(TableWriter(folder / _SEGMENTS, SEGMENT, kept.get(_SEGMENTS)))
        self._documents = files.enter_context(TableWriter(folder / _DOCUMENTS, RANGE, kept.get(_DOCUMENTS)))
        if state:
            self._catch_up(folder, kept[_TEXT].num_bytes, state["pending"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        with self._files:
            if kind is None:
                self._flush()
                self._arrow.close()

    def add_segment(self, text: str, *, is_last: bool) -> None:
        """Store the next segment of a document."""
        normal = unicodedata.normalize("NFC", text)
        normal_bytes = normal.encode()
        segment_key = int.from_bytes(hashlib.blake2b(normal_bytes, digest_size=8).digest())
        self._segments.append((segment_key, len(text), len(normal), is_last))
        self._extend_document(text, normal, normal_bytes)
        self._add_text(text)
        if is_last:
            document_key, num_rows = int.from_bytes(self._document_hash.digest()), self.num_segments - self._first_row
            self._documents.append((document_key, self._first_row, num_rows, self._document_size))
            self._end_document()

    def state(self) -> dict[str, Any]:
        """Return what another writer needs to go on from here, in plain values."""
        extents = {_TEXT: self._sink.extent(), _SEGMENTS: self._segments.extent(), _DOCUMENTS: self._documents.extent()}
        return {"extents": extents, "pending": [data.decode() for data in self._pending]}

    def _catch_up(self, folder: Path, num_text_bytes: int, pending: list[str]) -> None:
        """Pass the stored text through the hashes and Arrow's writer again, since neither can save its state."""
        self._sink.skip_next(num_text_bytes)
        rows = open_table(folder / _SEGMENTS, SEGMENT)
        open_from = int(open_table(folder / _DOCUMENTS, RANGE)["count"].sum())
        texts = chain(_unfinished_texts(folder / _TEXT) if num_text_bytes else (), pending)
        for text, is_last in zip(texts, records(rows["last"]), strict=True):
            if self.num_segments >= open_from:
                normal = unicodedata.normalize("NFC", text)
                self._extend_document(text, normal, normal.encode())
            self._add_text(text)
            if is_last:
                self._end_document()

    def _begin_document(self) -> None:
        self._first_row, self._document_hash = self.num_segments, hashlib.blake2b(digest_size=8)
        self._document_size = self.open_chars = 0

    def _extend_document(self, text: str, normal: str, normal_bytes: bytes) -> None:
        self._document_hash.update(normal_bytes)
        self._document_size += len(normal)
        self.open_chars += len(text)

    def _end_document(self) -> None:
        self.content_hash.update(b"\xff")  # no UTF-8 text holds this byte
        self.num_documents += 1
        self._begin_document()

    def _add_text(self, text: str) -> None:
        data = text.encode()
        self.content_hash.update(data)
        self.num_segments += 1
        self.num_chars += len(text)
        self._pending.append(data)
        if len(self._pending) == _BATCH_ROWS:
            self._flush()

    def _flush(self) -> None:
        # Built from buffers because `pa.array` would import pandas.
        offsets = np.fromiter(accumulate(map(len, self._pending), initial=0), np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(self._pending))]
        column = pa.Array.from_buffers(pa.string(), len(self._pending), buffers)
        self._arrow.write_batch(pa.RecordBatch.from_arrays([column], schema=_SCHEMA))
        self._pending.clear()


def _unfinished_texts(path: Path) -> Iterator[str]:
    for batch in pa.ipc.open_stream(pa.memory_map(str(path)).read_buffer().slice(_MAGIC_BYTES)):
        yield from batch.column(0).to_pylist()


class Store:
    """Random access to what a `StoreWriter` wrote, through memory maps."""

    def __init__(self, folder: Path) -> None:
        self.segments = open_table(folder / _SEGMENTS, SEGMENT)
        self.documents = open_table(folder / _DOCUMENTS, RANGE)
        self._arrow = pa.ipc.open_file(pa.memory_map(str(folder / _TEXT)).read_buffer())
        self._latest: tuple[int, pa.Array] = (-1, None)

    def text(self, row: int) -> str:
        """Return the text of one segment."""
        wanted, offset = divmod(row, _BATCH_ROWS)
        batch, column = self._latest
        if batch != wanted:
            column = self._arrow.get_batch(wanted).column(0)
            self._latest = (wanted, column)
        return column[offset].as_py()
