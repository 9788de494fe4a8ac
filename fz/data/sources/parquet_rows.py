"""Read texts from a Parquet file, a few rows at a time."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from fz.data.sources.columns import cell_text, choose_column
from fz.data.sources.decoding import read_bytes
from fz.data.sources.reading import BrokenFileError, Ledger, check_expansion

_BATCH_ROWS = 64
_BUFFER_BYTES = 1 << 20


def read_parquet_texts(path: Path, column: str | None, ledger: Ledger) -> Iterator[str]:
    """Yield the text of each row."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            if file.read(4) != b"PAR1":  # compressed as a whole, and Parquet needs to seek
                file = stack.enter_context(tempfile.TemporaryFile())  # type: ignore[arg-type]
                file.writelines(read_bytes(path))
            table = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            yield from _texts(path, table, column, ledger)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise BrokenFileError(f"Cannot read {path} as Parquet ({error})", "Get a new copy") from error


def _texts(path: Path, table: pq.ParquetFile, column: str | None, ledger: Ledger) -> Iterator[str]:
    schema, file_bytes = table.schema_arrow, path.stat().st_size
    name = choose_column(path, schema.names, [field.name for field in schema if _is_text(field.type)], column)
    groups = map(table.metadata.row_group, range(table.num_row_groups))
    check_expansion(path, sum(group.total_byte_size for group in groups), file_bytes)
    number = num_bytes = 0
    for batch in table.iter_batches(_BATCH_ROWS, columns=[name], use_threads=False):
        num_bytes += batch.nbytes
        check_expansion(path, num_bytes, file_bytes)
        for value in batch.column(0).to_pylist():
            number += 1
            if (text := cell_text(value, f"{path}, row {number}", ledger)) is not None:
                yield text


def _is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return kind in (pa.string(), pa.large_string(), pa.string_view())
