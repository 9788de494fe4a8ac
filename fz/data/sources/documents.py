"""Read documents from files, each by its format, from wherever the bookmark stands."""

from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import replace

from fz.data.sources.context import BrokenFileError, Document, ReadContext
from fz.data.sources.files.archives import is_archive, open_archive
from fz.data.sources.files.decoding import BinaryFileError
from fz.data.sources.files.entry import Entry
from fz.data.sources.files.layout import without_metadata
from fz.data.sources.formats.arrow_rows import read_arrow_texts, read_parquet_texts
from fz.data.sources.formats.csv_rows import read_csv_texts
from fz.data.sources.formats.json_rows import read_json_texts
from fz.data.sources.formats.notebooks import read_notebook_texts
from fz.data.sources.formats.plain import read_plain_documents
from fz.data.sources.rows.choosing import NoTextColumnError
from fz.errors import FzError

_ROW_READERS = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), read_json_texts),
    **dict.fromkeys((".csv", ".tsv", ".tab"), read_csv_texts),
    **dict.fromkeys((".arrow", ".arrows", ".feather"), read_arrow_texts),
    ".parquet": read_parquet_texts,
    ".ipynb": read_notebook_texts,
}


def read_documents(entries: list[Entry], context: ReadContext) -> Generator[Document, None, None]:
    """Yield a document for each row of a table, and one or more for each other text file."""
    bookmark, stray_suffixes = context.bookmark, _stray_suffixes(entries)
    for entry in entries[bookmark.file :]:
        file_context = replace(context, is_stray=entry.suffix in stray_suffixes)
        if is_archive(entry) and entry.is_seekable:
            yield from _read_archive(entry, file_context)
        else:
            yield from _read_or_skip(entry, file_context, is_only_file=len(entries) == 1)
        bookmark.file, bookmark.member = bookmark.file + 1, 0
        bookmark.move_to({})


def _read_archive(archive: Entry, context: ReadContext) -> Iterator[Document]:
    bookmark = context.bookmark
    try:
        with open_archive(archive, context.ledger) as listed:
            members = without_metadata(listed)
            stray_suffixes = _stray_suffixes(members)
            for member in members[bookmark.member :]:
                is_stray = context.is_stray or member.suffix in stray_suffixes
                yield from _read_or_skip(member, replace(context, is_stray=is_stray), is_only_file=False)
                bookmark.member += 1
                bookmark.move_to({})
    except BrokenFileError as error:
        context.ledger.broken("file", error.problem, error.remedy)


def _stray_suffixes(entries: list[Entry]) -> set[str]:
    """Return the formats that make up less than half of the bytes."""
    num_bytes: Counter[str] = Counter()
    for entry in entries:
        num_bytes[entry.suffix] += entry.size
    return {suffix for suffix, size in num_bytes.items() if 2 * size < num_bytes.total()}


def _read_or_skip(entry: Entry, context: ReadContext, *, is_only_file: bool) -> Iterator[Document]:
    ledger = context.ledger
    try:
        if is_archive(entry):
            ledger.count("Skipped archives within archives", entry)
        elif read_texts := _ROW_READERS.get(entry.suffix):
            if context.source.separator and not context.is_stray:
                ledger.count("Tables and notebooks, which the separator does not cut", entry)
            yield from (Document([text]) for text in read_texts(entry, context))
        else:
            yield from read_plain_documents(entry, context)
    except BinaryFileError:
        if is_only_file:
            raise FzError(
                f"{entry} is a binary file, not text. Save it as text, JSONL, JSON, CSV, TSV, Parquet or Arrow. "
                "If it is an archive, give it the suffix .zip or .tar. If it is UTF-16 text, set encoding to utf-16-le."
            ) from None
        ledger.count("Skipped binary files", entry)
    except NoTextColumnError:
        if not context.is_stray:  # the package.json of a source tree is not what the user meant
            raise
        ledger.count("Skipped tables with no clear text column", entry)
    except BrokenFileError as error:
        ledger.broken("file", error.problem, error.remedy)
