"""The text of one source file in the cache: an Arrow file of segments, written whole and renamed into place."""

import hashlib
import json
import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from itertools import accumulate, chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fz.data.sources.context import Document, Tally
from fz.data.staged.segments import cut_segments, shorten
from fz.runtime.storage import atomic_writer

END = b"\xff"  # follows a document's last segment. No UTF-8 text holds this byte.
# A key is a hash of the text under NFC, and `size` its length. A document's own figures are in its last row.
_SEGMENT = [("key", "<u8"), ("chars", "<u4"), ("size", "<u4")]
_DOCUMENT = [("document_key", "<u8"), ("rows", "<i8"), ("document_chars", "<i8"), ("document_size", "<i8")]
_ROW = np.dtype([*_SEGMENT, *_DOCUMENT, ("group", "<u8")])
_SCHEMA = pa.schema([("text", pa.binary()), *((name, pa.from_numpy_dtype(_ROW[name])) for name in _ROW.names or ())])
_BATCH_ROWS = 1024
_MAX_BLANK_SEGMENTS = 1_000


class Room(NamedTuple):
    """What a cap still lets in."""

    chars: float = math.inf
    documents: float = math.inf


class TextFile(NamedTuple):
    """A stored file and its totals. If it `is_capped` it fills the room, and if it `is_cut`, in mid-document."""

    path: Path
    num_chars: int
    num_documents: int
    python_chars: int
    is_capped: bool
    is_cut: bool
    tally: Tally

    def batches(self) -> Iterator[tuple[dict[str, np.ndarray], memoryview]]:
        """Yield the columns of some rows, with where each text begins and ends in the file, and those texts' bytes."""
        whole = map_file(self.path)
        reader = pa.ipc.open_file(whole)
        for batch in filter(len, map(reader.get_batch, range(reader.num_record_batches))):
            _, offsets, data = batch.column(0).buffers()
            edges = np.frombuffer(offsets, np.int32, len(batch) + 1).astype(np.int64)
            columns = {
                name: np.frombuffer(batch[name].buffers()[1], _ROW[name], len(batch)) for name in _ROW.names or ()
            }
            start = data.address - whole.address
            columns |= {"start": start + edges[:-1], "stop": start + edges[1:] - (columns["rows"] > 0)}
            yield columns, memoryview(data)[: edges[-1]]


def map_file(path: Path) -> pa.Buffer:
    """Map a file into memory, without keeping it open."""
    with pa.memory_map(str(path)) as file:
        return file.read_buffer()


def open_text_file(path: Path) -> TextFile | None:
    """Return the file at `path`, unless it is missing or damaged."""
    try:
        reader = pa.ipc.open_file(map_file(path))
        totals = json.loads(reader.get_batch_with_custom_metadata(reader.num_record_batches - 1)[1][b"totals"])
    except (OSError, pa.ArrowException, ValueError, TypeError):
        return None
    return TextFile(path, **totals | {"tally": Tally(**totals["tally"])})


def write_text_file(
    path: Path, documents: Iterable[Document], tally: Tally, room: Room, on_text: Callable[[int], None]
) -> TextFile:
    """Store as much of `documents` as fits in `room`. Reading them fills `tally`, and `on_text` hears how far it is."""
    totals: dict[str, Any] = dict.fromkeys(("num_chars", "num_documents", "python_chars", "is_capped", "is_cut"), 0)
    rows = _rows(documents, tally, room, totals)
    with atomic_writer(path) as file, pa.ipc.new_file(file, _SCHEMA) as writer:
        while len(batch := list(islice(rows, _BATCH_ROWS))) == _BATCH_ROWS:
            writer.write_batch(_as_batch(batch))
            on_text(totals["num_chars"])
        writer.write_batch(_as_batch(batch), custom_metadata={"totals": json.dumps(totals | {"tally": asdict(tally)})})
    return TextFile(path, **totals, tally=tally)


def _rows(documents: Iterable[Document], tally: Tally, room: Room, totals: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    for document in documents:
        whole, num_rows, num_chars, size = hashlib.blake2b(digest_size=8), 0, 0, 0
        for segment, following in pairwise(chain(_unless_blank(cut_segments(document.chunks), tally), [""])):
            if len(segment) >= (left := room.chars - totals["num_chars"]):
                kept = shorten(segment, int(left))
                totals.update(is_capped=True, is_cut=kept != segment or bool(following))
                segment, following = kept, ""
            normal = unicodedata.normalize("NFC", segment)
            whole.update(data := normal.encode())
            key = _key(data) if num_rows else int.from_bytes(whole.digest())
            data = data if normal is segment else segment.encode()
            num_rows, num_chars, size = num_rows + 1, num_chars + len(segment), size + len(normal)
            totals["num_chars"] += len(segment)
            if following:
                yield data, (key, len(segment), len(normal), 0, 0, 0, 0, 0)
                continue
            own_key = int.from_bytes(whole.digest())
            group = own_key if document.group is None else _key(END + document.group.encode(errors="surrogatepass"))
            totals["num_documents"] += 1
            totals["python_chars"] += num_chars * document.is_python_file
            yield data + END, (key, len(segment), len(normal), own_key, num_rows, num_chars, size, group)
            if totals["is_capped"] or totals["num_documents"] >= room.documents:
                totals["is_capped"] = True
                return


def _key(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest())


def _unless_blank(segments: Iterator[str], tally: Tally) -> Iterator[str]:
    opening = []
    for segment in islice(segments, _MAX_BLANK_SEGMENTS):
        opening.append(segment)
        if not segment.isspace():
            return chain(opening, segments)
    if len(opening) < _MAX_BLANK_SEGMENTS:
        tally.count("Skipped empty documents")
        return iter(())
    return chain(opening, segments)


def _as_batch(rows: list[tuple[Any, ...]]) -> pa.RecordBatch:
    """Build it from buffers, because `pa.array` would import pandas."""
    texts, table = [text for text, _ in rows], np.array([row for _, row in rows], _ROW)
    offsets = np.fromiter(accumulate(map(len, texts), initial=0), np.int32)
    contents: list[list[Any]] = [[offsets, b"".join(texts)], *([table[name].copy()] for name in _ROW.names or ())]
    columns = [
        pa.Array.from_buffers(field.type, len(rows), [None, *map(pa.py_buffer, own)])
        for field, own in zip(_SCHEMA, contents, strict=True)
    ]
    return pa.RecordBatch.from_arrays(columns, schema=_SCHEMA)
