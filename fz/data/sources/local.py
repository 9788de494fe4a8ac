"""Read documents from local files, each by its format."""

from collections import Counter, deque
from collections.abc import Generator, Iterator
from itertools import chain
from pathlib import Path

from fz.data.sources.columns import NoTextColumnError
from fz.data.sources.csv_rows import read_csv_texts
from fz.data.sources.decoding import ENCODING_REMEDY, BinaryFileError, first_invalid, format_suffix, read_text
from fz.data.sources.json_rows import read_json_texts
from fz.data.sources.reading import BrokenFileError, Document, Ledger
from fz.data.sources.source import Source
from fz.errors import FzError

_ROW_READERS = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), read_json_texts),
    **dict.fromkeys((".csv", ".tsv", ".tab"), read_csv_texts),
}


def read_files(files: list[Path], source: Source, ledger: Ledger) -> Generator[Document, None, None]:
    """Yield a document for each row of a table, and for each other text file."""
    format_bytes: Counter[str] = Counter()
    for path in files:
        format_bytes[format_suffix(path)] += path.stat().st_size
    for path in files:
        try:
            yield from _read_file(path, source, ledger)
        except BinaryFileError:
            if len(files) == 1:
                raise FzError(
                    f"{path} is a binary file, not text. Unpack it, or save it as text, JSONL, JSON, CSV, "
                    "TSV or Parquet. If it is UTF-16 text, set encoding to utf-16-le."
                ) from None
            ledger.count("Skipped binary files", path)
        except NoTextColumnError:
            # A stray table, such as the package.json of a source tree, is not what the user meant.
            if 2 * format_bytes[format_suffix(path)] >= format_bytes.total():
                raise
            ledger.count("Skipped tables with no clear text column", path)
        except BrokenFileError as error:
            ledger.broken("file", error.problem, error.remedy)


def _read_file(path: Path, source: Source, ledger: Ledger) -> Iterator[Document]:
    suffix = format_suffix(path)
    if suffix == ".parquet":
        from fz.data.sources.parquet_rows import read_parquet_texts

        texts = read_parquet_texts(path, source.column, ledger)
    elif suffix in _ROW_READERS:
        texts = _ROW_READERS[suffix](path, read_text(path, source.encoding, ledger), source.column, ledger)
    else:
        if source.skip_broken:  # find out before any of it is staged
            deque(_valid_text(path, source.encoding, Ledger(skip_broken=True)), maxlen=0)
        chunks = _valid_text(path, source.encoding, ledger)
        yield Document(chain([next(chunks)], _reported(chunks, ledger)), is_python_file=suffix == ".py")
        return
    yield from (Document([text]) for text in texts)


def _valid_text(path: Path, encoding: str | None, ledger: Ledger) -> Iterator[str]:
    line = 1
    for chunk in read_text(path, encoding, ledger):
        position = first_invalid(chunk)
        line += chunk.count("\n", 0, position)
        if position is not None:
            problem = f"{path}, line {line}: some bytes are not valid {encoding or 'UTF-8'}"
            raise BrokenFileError(problem, ENCODING_REMEDY)
        yield chunk


def _reported(chunks: Iterator[str], ledger: Ledger) -> Iterator[str]:
    """Report a fault in chunks that are read after `read_files` has handed their document over."""
    try:
        yield from chunks
    except BrokenFileError as error:
        ledger.broken("file", error.problem, error.remedy)
