"""The text of a staged corpus: one Arrow file of segments, with tables of its segments and documents."""

import hashlib
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from fz.data.staged.tables import SEGMENT, SPAN, TableWriter, open_table

_BATCH_ROWS = 512  # the same in every batch, so that a row is found by division
_SCHEMA = pa.schema([("text", pa.string())])


class StoreWriter:
    """Write documents, a segment at a time, and hash them on the way."""

    def __init__(self, folder: Path) -> None:
        self.num_segments = self.num_documents = self.num_chars = 0
        self.content_hash = hashlib.sha256()
        self._pending: list[bytes] = []
        self._files = ExitStack()
        sink = self._files.enter_context((folder / "text.arrow").open("wb"))
        self._arrow = self._files.enter_context(pa.ipc.new_file(sink, _SCHEMA))
        self._segments = self._files.enter_context(TableWriter(folder / "segments.bin", SEGMENT))
        self._documents = self._files.enter_context(TableWriter(folder / "documents.bin", SPAN))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with self._files:
            self._flush()

    def add_document(self, segments: Iterable[str]) -> None:
        """Store one document. With no segments, nothing is stored."""
        first_row, document_size = self.num_segments, 0
        document_hash = hashlib.blake2b(digest_size=8)
        for text, is_last in _with_last(segments):
            normal = unicodedata.normalize("NFC", text)
            normal_bytes = normal.encode()
            document_hash.update(normal_bytes)
            document_size += len(normal)
            segment_hash = hashlib.blake2b(normal_bytes, digest_size=8)
            self._segments.append((int.from_bytes(segment_hash.digest()), len(text), len(normal), is_last))
            self._add_text(text)
        if num_rows := self.num_segments - first_row:
            self._documents.append((int.from_bytes(document_hash.digest()), first_row, num_rows, document_size))
            self.content_hash.update(b"\xff")  # no UTF-8 text holds this byte
            self.num_documents += 1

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


def _with_last(texts: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Yield each text with whether it is the last."""
    for text, following in pairwise(chain(texts, [None])):
        if text is not None:
            yield text, following is None


class Store:
    """Random access to what a `StoreWriter` wrote, through memory maps."""

    def __init__(self, folder: Path) -> None:
        self.segments = open_table(folder / "segments.bin", SEGMENT)
        self.documents = open_table(folder / "documents.bin", SPAN)
        self._arrow = pa.ipc.open_file(pa.memory_map(str(folder / "text.arrow")).read_buffer())
        self._latest: tuple[int, pa.Array] = (-1, None)

    def text(self, row: int) -> str:
        """Return the text of one segment."""
        wanted, offset = divmod(row, _BATCH_ROWS)
        batch, column = self._latest
        if batch != wanted:
            column = self._arrow.get_batch(wanted).column(0)
            self._latest = (wanted, column)
        return column[offset].as_py()
