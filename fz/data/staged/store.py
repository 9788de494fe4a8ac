"""The text of a staged corpus: one Arrow file of segments, with tables of its segments, documents and source files."""

import hashlib
import json
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from fz.data.staged.tables import (
    RANGE,
    SEGMENT,
    Extent,
    GrowingFile,
    TableWriter,
    begins_with,
    blocks,
    open_table,
    records,
)

_BATCH_ROWS = 512  # the same in every batch, so that a row is found by division
_SCHEMA = pa.schema([("text", pa.string())])
_MAGIC_BYTES = 8  # after these, an Arrow file is a stream, which can be read without its footer
_TEXT, _SEGMENTS, _DOCUMENTS, _FILES = "text.arrow", "segments.bin", "documents.bin", "files.jsonl"
Utf8 = bytes | memoryview


class StoreState(NamedTuple):
    """How much of an unfinished store is written, and the segments that do not yet fill a batch."""

    extents: dict[str, Extent]
    pending: list[Utf8]

    def is_intact(self, folder: Path) -> bool:
        """Tell whether all of it reached the disk, and is still there."""
        return all(begins_with(folder / name, extent) for name, extent in self.extents.items())


class FileRecord(NamedTuple):
    """Where a store has all the documents of one source file, and what reading it counted."""

    key: str
    first_row: int
    num_rows: int
    first_document: int
    num_documents: int
    num_chars: int
    python_chars: int
    ledger: dict[str, Any]


def file_records(folder: Path, state: StoreState | None) -> Iterator[FileRecord]:
    """Yield the record of each source file in a store. A finished store has no `state`."""
    with (folder / _FILES).open("rb") as file:
        for line in file:
            if state and file.tell() > state.extents[_FILES].num_bytes:
                return
            yield FileRecord(*json.loads(line))


class StoreReader:
    """Reads a store forwards, also an unfinished one as far as its `state`."""

    _batches: Iterator[Any]
    _batch: Any
    _first_row: int  # of that batch

    def __init__(self, folder: Path, state: StoreState | None) -> None:
        self.segments = open_table(folder / _SEGMENTS, SEGMENT)
        self.documents = open_table(folder / _DOCUMENTS, RANGE)
        self._pending = state.pending if state else []
        self._buffer = pa.memory_map(str(folder / _TEXT)).read_buffer(state and state.extents[_TEXT].num_bytes)
        self._rewind()

    def texts(self, first_row: int, num_rows: int) -> Iterator[Utf8]:
        """Yield the text of some segments."""
        if first_row < self._first_row:
            self._rewind()
        row, stop = first_row, first_row + num_rows
        while row < stop:
            while row >= self._first_row + len(self._batch):
                self._first_row += len(self._batch)
                self._batch = next(self._batches)
            texts = self._batch[row - self._first_row : stop - self._first_row]
            row += len(texts)
            yield from texts if isinstance(texts, list) else _as_bytes(texts.column(0))

    def _rewind(self) -> None:
        stream = pa.ipc.open_stream(self._buffer.slice(_MAGIC_BYTES)) if self._buffer.size else ()
        self._batches, self._batch, self._first_row = chain(stream, [self._pending]), [], 0


def _as_bytes(texts: pa.Array) -> list[Utf8]:
    _, offsets, data = texts.buffers()
    view, ends = memoryview(data).cast("B"), np.frombuffer(offsets, np.int32)[texts.offset :][: len(texts) + 1]
    return [view[start:end] for start, end in pairwise(ends.tolist())]


class StoreWriter:
    """Write documents, a segment at a time, and hash them on the way. Given a `state`, go on from there.

    Attributes:
        open_chars: The characters stored of a document whose last segment is still to come.
    """

    def __init__(self, folder: Path, state: StoreState | None = None) -> None:
        self.num_segments = self.num_documents = self.num_chars = 0
        self.content_hash = hashlib.sha256()
        self._pending: list[Utf8] = []
        self._begin_document()
        kept = state.extents if state else {}
        self._stack = stack = ExitStack()
        self._sink = stack.enter_context(closing(GrowingFile(folder / _TEXT, kept.get(_TEXT))))
        self._arrow = pa.ipc.new_file(pa.PythonFile(self._sink, mode="w"), _SCHEMA)
        self._segments = stack.enter_context(TableWriter(folder / _SEGMENTS, SEGMENT, kept.get(_SEGMENTS)))
        self._documents = stack.enter_context(TableWriter(folder / _DOCUMENTS, RANGE, kept.get(_DOCUMENTS)))
        self._files = stack.enter_context(closing(GrowingFile(folder / _FILES, kept.get(_FILES))))
        if state:
            self._sink.skip_next(kept[_TEXT].num_bytes)
            self._catch_up(StoreReader(folder, state))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        with self._stack:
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
        self._add_text(normal_bytes if normal is text else text.encode(), is_last)
        self.num_chars += len(text)
        if is_last:
            document_key, num_rows = int.from_bytes(self._document_hash.digest()), self.num_segments - self._first_row
            self._documents.append((document_key, self._first_row, num_rows, self._document_size))
            self._begin_document()

    def add_documents(self, other: StoreReader, file: FileRecord) -> None:
        """Copy a file's documents from another store, with their hashes."""
        for block in blocks(other.documents[file.first_document :][: file.num_documents]):
            moved = block.copy()
            moved["first"] += self.num_segments - file.first_row
            self._documents.extend(moved)
        for block in blocks(other.segments[file.first_row :][: file.num_rows]):
            self._segments.extend(block)
        self._add_texts(other, file.first_row, file.num_rows)

    def add_record(self, file: FileRecord) -> None:
        """Say that a source file is complete."""
        self._files.write(json.dumps(file).encode() + b"\n")

    def state(self) -> StoreState:
        """Return what another writer needs to go on from here."""
        files: dict[str, GrowingFile | TableWriter]
        files = {_TEXT: self._sink, _SEGMENTS: self._segments, _DOCUMENTS: self._documents, _FILES: self._files}
        return StoreState({name: file.extent() for name, file in files.items()}, list(self._pending))

    def _catch_up(self, own: StoreReader) -> None:
        """Pass the stored text through the hashes and Arrow's writer again, since neither can save its state."""
        num_closed = int(own.documents["count"].sum())
        self._add_texts(own, 0, num_closed)
        for data in own.texts(num_closed, len(own.segments) - num_closed):
            text = str(data, "utf-8")
            normal = unicodedata.normalize("NFC", text)
            self._extend_document(text, normal, normal.encode())
            self._add_text(data, False)
            self.num_chars += len(text)

    def _add_texts(self, other: StoreReader, first_row: int, num_rows: int) -> None:
        segments = other.segments[first_row:][:num_rows]
        for data, is_last in zip(other.texts(first_row, num_rows), records(segments["last"]), strict=True):
            self._add_text(data, is_last)
        self.num_chars += int(segments["chars"].sum(dtype=np.int64))
        self._begin_document()

    def _begin_document(self) -> None:
        self._first_row, self._document_hash = self.num_segments, hashlib.blake2b(digest_size=8)
        self._document_size = self.open_chars = 0

    def _extend_document(self, text: str, normal: str, normal_bytes: bytes) -> None:
        self._document_hash.update(normal_bytes)
        self._document_size += len(normal)
        self.open_chars += len(text)

    def _add_text(self, data: Utf8, is_last: bool) -> None:
        self.content_hash.update(data)
        self.num_segments += 1
        if is_last:
            self.content_hash.update(b"\xff")  # no UTF-8 text holds this byte
            self.num_documents += 1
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
