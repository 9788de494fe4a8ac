"""Read texts from Parquet and Arrow files, a few rows at a time."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from fz.data.sources.columns import SAMPLE_ROWS, choose_shape, count_left_out
from fz.data.sources.context import (
    BrokenFileError,
    Document,
    Entry,
    ReadContext,
    Tally,
    check_expansion,
    expansion_limit,
)
from fz.data.sources.decoding import decompressor_of, read_bytes
from fz.data.sources.rows import Shape, plain_name, row_document
from fz.data.sources.source import HUB_DATASETS

_BATCH_ROWS = 64
_BUFFER_BYTES = 1 << 20
_HEADER_BYTES = 10_000  # of a page, with its least and greatest value
_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())
_SHARING_TYPES = (pa.DictionaryType, pa.RunEndEncodedType, pa.ListViewType, pa.LargeListViewType, pa.DenseUnionType)


def read_parquet(entry: Entry, context: ReadContext) -> Iterator[Document]:
    """Yield the document of each row."""
    pa.set_memory_pool(pa.system_memory_pool())  # Arrow's own keeps 50 MB more of what earlier files have freed
    with _opened(entry, context, "Parquet") as file:
        # Over a network, a column of a row group is best fetched in one request.
        open_table = partial(
            pq.ParquetFile, file, buffer_size=0 if entry.is_remote else _BUFFER_BYTES, pre_buffer=False
        )
        parquet = open_table()
        groups = range(parquet.num_row_groups)
        check_expansion(entry, sum(parquet.metadata.row_group(group).total_byte_size for group in groups), entry.size)
        table = _Table(entry, parquet.schema_arrow, context)
        for group in groups:
            repeating = _repeating_columns(parquet.metadata.row_group(group), expansion_limit(entry.size))
            reader = open_table(metadata=parquet.metadata, read_dictionary=repeating) if repeating else parquet
            yield from table.documents(group, partial(reader.iter_batches, _BATCH_ROWS, [group], use_threads=False))


def _repeating_columns(group: pq.RowGroupMetaData, max_bytes: int) -> list[str]:
    """Return the columns that are little but a dictionary, and of which one batch, spelled out, might pass a limit."""
    names = []
    for column in map(group.column, range(group.num_columns)):
        if column.has_dictionary_page and column.physical_type == "BYTE_ARRAY":
            index_bytes = column.total_compressed_size - (column.data_page_offset - column.dictionary_page_offset)
            values_in_batch = column.num_values * min(_BATCH_ROWS / max(group.num_rows, 1), 1)
            may_pass = values_in_batch * column.total_uncompressed_size > max_bytes
            if may_pass and index_bytes < 4 * column.num_values + _HEADER_BYTES:
                names.append(column.path_in_schema)
    return names


def read_arrow(entry: Entry, context: ReadContext) -> Iterator[Document]:
    """Yield the document of each row of an Arrow file or stream."""
    with _opened(entry, context, "Arrow") as file:
        table = None
        for number, whole in enumerate(_arrow_batches(file)):
            table = table or _Table(entry, whole.schema, context)
            yield from table.documents(number, partial(_slices, whole))


def _arrow_batches(file: IO[bytes]) -> Iterator[pa.RecordBatch]:
    is_stream = file.read(6) != b"ARROW1"
    file.seek(0)
    path = getattr(file, "name", None)
    data = pa.memory_map(path) if isinstance(path, str) else file  # mapped, even one huge batch takes no heap
    reader = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(
        data, options=pa.ipc.IpcReadOptions(use_threads=False)
    )
    for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
        batch.validate(full=True)  # a damaged file must not make Arrow read outside it
        yield batch


def _slices(whole: pa.RecordBatch, columns: list[str]) -> Iterator[pa.RecordBatch]:
    batch = whole.select(columns)
    return (batch.slice(row, _BATCH_ROWS) for row in range(0, len(batch), _BATCH_ROWS))


def table_rows(entry: Entry, context: ReadContext) -> Iterator[dict[str, Any]]:
    """Yield each row of a Parquet or Arrow file, with all its columns."""
    is_parquet = entry.suffix == ".parquet"
    with _opened(entry, context, "Parquet" if is_parquet else "Arrow") as file:
        num_bytes = 0
        for batch in pq.ParquetFile(file).iter_batches(_BATCH_ROWS) if is_parquet else _arrow_batches(file):
            check_expansion(entry, num_bytes := num_bytes + batch.nbytes, entry.size)
            yield from batch.to_pylist(maps_as_pydicts="lossy")


@contextmanager
def _opened(entry: Entry, context: ReadContext, format_name: str) -> Iterator[IO[bytes]]:
    """Yield the file in a form that can seek, which may take a temporary copy in the cache."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(entry.open())
        except OSError as error:
            raise BrokenFileError(f"Cannot read {entry}: {error.strerror}", "Check the file") from error
        if not entry.is_seekable or decompressor_of(file):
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
        self._num_rows = self._num_bytes = 0
        self._shape: Shape = []

    def _needed_columns(self) -> list[str]:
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
        if group := self._context.group_column:
            needed |= {plain_name(group), plain_name(group.partition(".")[0])}
        return [name for name in dict.fromkeys(self._schema.names) if plain_name(name) in needed]

    def documents(self, part: int, read: Callable[[list[str]], Iterator[pa.RecordBatch]]) -> Iterator[Document]:
        """Yield the documents of one part, whose batches `read` gives for a list of columns."""
        rows = self._rows(read(self._needed_columns()))
        if not self._shape:
            sample = list(islice(rows, SAMPLE_ROWS))
            if not sample:
                return
            self._shape = choose_shape(self._entry, [self._filled(row) for row in sample], self._context)
            rows = chain(sample, rows)
        self._sample_left_out(part, read)
        suffix = self._context.path_suffix
        for row in rows:
            self._num_rows += 1
            if suffix and not row["path"].endswith(suffix):
                continue
            if document := row_document(row, self._shape, f"{self._entry}, row {self._num_rows}", self._context):
                yield document

    def _sample_left_out(self, part: int, read: Callable[[list[str]], Iterator[pa.RecordBatch]]) -> None:
        """Read the other columns too, in the first rows of the parts 0, 1, 2, 4, 8 and so on."""
        context = self._context
        if part & (part - 1) or (part and self._entry.is_remote) or context.source.source in HUB_DATASETS:
            return
        names = list(dict.fromkeys(field.name for field in self._schema if _may_hold_text(field.type)))
        quietly = replace(context, tally=Tally(skip_broken=True), group_column=None)
        with suppress(pa.ArrowException, ValueError, KeyError):  # a column that is not read need not be readable
            for batch in islice(read(names), 1):
                if _spelled_bytes(batch) <= expansion_limit(self._entry.size):
                    for row in batch.to_pylist(maps_as_pydicts="lossy"):
                        if document := row_document(row, self._shape, "", quietly):
                            count_left_out(row, "".join(document.chunks), self._shape, context.tally)

    def _rows(self, batches: Iterable[pa.RecordBatch]) -> Iterator[dict[str, Any]]:
        for batch in batches:
            self._num_bytes += _spelled_bytes(batch)
            check_expansion(self._entry, self._num_bytes, self._entry.size)
            yield from batch.to_pylist(maps_as_pydicts="lossy")

    def _filled(self, row: dict[str, Any]) -> dict[str, Any]:
        """Return a row with every column, and with a string for a null wherever the type promises one."""
        empty = {field.name: "" if field.type in _STRINGS else None for field in self._schema}
        return empty | {name: value for name, value in row.items() if value is not None}


def _spelled_bytes(batch: pa.RecordBatch) -> int:
    """Return the size of a batch once every value that its rows share is written out in each."""
    return sum(sum(map(_value_bytes, column)) if _may_share(column.type) else column.nbytes for column in batch.columns)


def _may_share(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        return _may_share(kind.storage_type)
    return (
        isinstance(kind, _SHARING_TYPES)
        or kind in (pa.string_view(), pa.binary_view())
        or any(_may_share(kind.field(index).type) for index in range(kind.num_fields))
    )


def _value_bytes(value: Any) -> int:
    if value is None or not value.is_valid:
        return 0
    if isinstance(value, pa.DictionaryScalar | pa.RunEndEncodedScalar | pa.ExtensionScalar | pa.UnionScalar):
        return _value_bytes(value.value)
    if isinstance(value, pa.ListScalar):
        return sum(map(_value_bytes, value.values))
    if isinstance(value, pa.StructScalar):
        return sum(_value_bytes(value[index]) for index in range(len(value)))
    return value.as_buffer().size if isinstance(value, pa.BinaryScalar) else 8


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
