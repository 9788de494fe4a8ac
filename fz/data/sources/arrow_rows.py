"""Read texts from Parquet and Arrow files, a few rows at a time."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from fz.data.sources.columns import SAMPLE_ROWS, choose_shape
from fz.data.sources.context import BrokenFileError, Entry, ReadContext, check_expansion
from fz.data.sources.decoding import is_compressed, read_bytes
from fz.data.sources.rows import Column, Shape, plain_name, row_text

_BATCH_ROWS = 64
_BUFFER_BYTES = 1 << 20
_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


def read_parquet_texts(entry: Entry, context: ReadContext) -> Iterator[str]:
    """Yield the text of each row."""
    with _opened(entry, context, "Parquet") as file:
        # Over a network, a column of a row group is best fetched in one request.
        parquet = pq.ParquetFile(file, buffer_size=0 if entry.is_remote else _BUFFER_BYTES, pre_buffer=False)
        groups = range(parquet.num_row_groups)
        check_expansion(entry, sum(parquet.metadata.row_group(group).total_byte_size for group in groups), entry.size)
        table = _Table(entry, parquet.schema_arrow, context)
        for group in groups[table.first_part :]:
            batches = parquet.iter_batches(_BATCH_ROWS, [group], table.needed_columns(), use_threads=False)
            yield from table.texts(group, batches)


def read_arrow_texts(entry: Entry, context: ReadContext) -> Iterator[str]:
    """Yield the text of each row of an Arrow file or stream."""
    with _opened(entry, context, "Arrow") as file:
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        # Mapped, even one huge batch takes no heap.
        path = getattr(file, "name", None)
        data = pa.memory_map(path) if isinstance(path, str) else file
        reader = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(
            data, options=pa.ipc.IpcReadOptions(use_threads=False)
        )
        table = _Table(entry, reader.schema, context)
        if is_stream:
            batches = islice(reader, table.first_part, None)
        else:
            batches = map(reader.get_batch, range(table.first_part, reader.num_record_batches))  # type: ignore[assignment]
        for number, whole in enumerate(batches, table.first_part):
            whole.validate(full=True)  # a damaged file must not make Arrow read outside it
            batch = whole.select(table.needed_columns())
            yield from table.texts(number, (batch.slice(row, _BATCH_ROWS) for row in range(0, len(batch), _BATCH_ROWS)))


@contextmanager
def _opened(entry: Entry, context: ReadContext, format_name: str) -> Iterator[IO[bytes]]:
    """Yield the file in a form that can seek, which may take a temporary copy in the cache."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(entry.open())
        except OSError as error:
            raise BrokenFileError(f"Cannot read {entry}: {error.strerror}", "Check the file") from error
        if not entry.is_seekable or is_compressed(file):
            file = stack.enter_context(tempfile.TemporaryFile(dir=context.scratch))
            file.writelines(read_bytes(entry))
            file.seek(0)
        try:
            yield file
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise BrokenFileError(f"Cannot read {entry} as {format_name} ({error})", "Get a new copy") from error


class _Table:
    """The rows of one file, which comes in parts: row groups or record batches."""

    def __init__(self, entry: Entry, schema: pa.Schema, context: ReadContext) -> None:
        self._entry, self._schema, self._context = entry, schema, context
        anchor = context.bookmark.anchor
        self.first_part: int = anchor.get("part", 0)
        self._num_rows: int = anchor.get("rows", 0)
        self._shape: Shape = [Column(*column) for column in anchor.get("shape", [])]
        self._num_bytes = 0

    def needed_columns(self) -> list[str]:
        """Return the columns of the shape or, until that is chosen, those that it may have."""
        wanted = self._context.source.column
        if self._shape:
            needed = {plain_name(column.path[0]) for column in self._shape}
        elif wanted and plain_name(wanted) in map(plain_name, self._schema.names):
            needed = {plain_name(wanted)}
        else:
            needed = {plain_name(field.name) for field in self._schema if _may_hold_text(field.type)}
        if self._context.path_suffix:
            needed.add("path")
        return [name for name in dict.fromkeys(self._schema.names) if plain_name(name) in needed]

    def texts(self, part: int, batches: Iterable[pa.RecordBatch]) -> Iterator[str]:
        """Yield the texts of one part."""
        rows = self._rows(batches)
        if not self._shape:
            sample = list(islice(rows, SAMPLE_ROWS))
            if not sample:
                return
            self._shape = choose_shape(self._entry, [self._filled(row) for row in sample], self._context)
            rows = chain(sample, rows)
        self._context.bookmark.move_to({"part": part, "rows": self._num_rows, "shape": self._shape})
        suffix = self._context.path_suffix
        for row in rows:
            self._num_rows += 1
            if suffix and not row["path"].endswith(suffix):
                continue
            text = row_text(row, self._shape, f"{self._entry}, row {self._num_rows}", self._context)
            if text is not None:
                yield text

    def _rows(self, batches: Iterable[pa.RecordBatch]) -> Iterator[dict[str, Any]]:
        for batch in batches:
            # Each slice of a column of categories would count their whole dictionary again.
            columns = [column for column in batch.columns if not pa.types.is_dictionary(column.type)]
            self._num_bytes += sum(column.nbytes for column in columns)
            check_expansion(self._entry, self._num_bytes, self._entry.size)
            yield from batch.to_pylist(maps_as_pydicts="lossy")

    def _filled(self, row: dict[str, Any]) -> dict[str, Any]:
        """Return a row with every column, and with a string for a null wherever the type promises one."""
        empty = {field.name: "" if field.type in _STRINGS else None for field in self._schema}
        return empty | {name: value for name, value in row.items() if value is not None}


def _may_hold_text(kind: pa.DataType) -> bool:
    leaves = _leaf_types(kind)
    is_picture_or_sound = pa.types.is_struct(kind) and any(field.type in _BYTES for field in kind)
    return any(leaf in _STRINGS for leaf in leaves) and not is_picture_or_sound


def _leaf_types(kind: pa.DataType) -> list[pa.DataType]:
    if pa.types.is_dictionary(kind):
        return _leaf_types(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return _leaf_types(kind.storage_type)
    inner = [leaf for index in range(kind.num_fields) for leaf in _leaf_types(kind.field(index).type)]
    return inner or [kind]
