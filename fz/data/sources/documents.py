"""Turn a source into its files, and those into documents, each by its format, from wherever the bookmark stands."""

import random
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from fz.data.sources.archives import is_archive, open_archive
from fz.data.sources.arrow_rows import read_arrow_texts, read_parquet_texts
from fz.data.sources.columns import NoTextColumnError
from fz.data.sources.context import Bookmark, BrokenFileError, Document, Entry, Ledger, ReadContext, disk_entry
from fz.data.sources.csv_rows import read_csv_texts
from fz.data.sources.decoding import BinaryFileError
from fz.data.sources.json_rows import read_json_texts, read_notebook_texts
from fz.data.sources.listing import SplitFiles, split_files, without_metadata
from fz.data.sources.plain_text import read_plain_documents
from fz.data.sources.source import Source, hub_dataset
from fz.data.sources.wet_records import WARC_SUFFIXES, read_wet_texts
from fz.errors import FzError
from fz.runtime.storage import digest

HUB_LISTING = "listing.json"
_ROW_READERS = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), read_json_texts),
    **dict.fromkeys((".csv", ".tsv", ".tab"), read_csv_texts),
    **dict.fromkeys((".arrow", ".arrows", ".feather"), read_arrow_texts),
    ".parquet": read_parquet_texts,
    ".ipynb": read_notebook_texts,
}
_ARTICLE_TITLE = re.compile(r" = [^=].* = \n?")


class SourceFile(NamedTuple):
    """A file that can be read without the others.

    Attributes:
        key: A hash of all that decides its documents, if its content has a stamp.
        read: Yields its documents from a bookmark's anchor on, and counts in a ledger what it skips.
    """

    key: str | None
    size: int
    is_remote: bool
    read: Callable[[Ledger, Bookmark], Generator[Document, None, None]]


@dataclass(frozen=True)
class OpenSource:
    """A source's files in the order of reading, and how to read them."""

    entries: SplitFiles
    context: ReadContext
    rows_are_lines: bool = False

    @cached_property
    def sides(self) -> list[list[SourceFile]]:
        """The files of the training split, and those of the validation split."""
        return [self._files(entries) for entries in self.entries]

    def _files(self, entries: list[Entry]) -> list[SourceFile]:
        context, source, stray_suffixes = self.context, self.context.source, _stray_suffixes(entries)
        settings = (context.reading_version, source.column, source.separator, source.encoding, context.path_suffix)

        def file_of(group: list[Entry]) -> SourceFile:
            is_stray = len(group) == 1 and group[0].suffix in stray_suffixes
            stamps = [(str(entry), entry.size, entry.stamp) for entry in group]
            key = digest([settings, self.rows_are_lines, is_stray, stamps])[:32] if group[0].stamp else None
            read = partial(self._read, group, is_stray, len(entries) == 1)
            return SourceFile(key, sum(entry.size for entry in group), group[0].is_remote, read)

        # An article spans rows, and so it may span files.
        return [file_of(entries)] if self.rows_are_lines and entries else [file_of([entry]) for entry in entries]

    def _read(
        self, group: list[Entry], is_stray: bool, is_only_file: bool, ledger: Ledger, bookmark: Bookmark
    ) -> Generator[Document, None, None]:
        context = replace(self.context, ledger=ledger, bookmark=bookmark, is_stray=is_stray)
        if self.rows_are_lines:  # the anchors of rows are of no use
            rows = (row for entry in group for row in _read_file(entry, replace(context, bookmark=Bookmark()), False))
            with closing(rows):
                yield from (Document([text]) for text in join_articles("".join(row.chunks) for row in rows))
        else:
            yield from _read_file(group[0], context, is_only_file)


@contextmanager
def open_source(source: Source, paths: list[Path] | None, scratch: Path, reading_version: int) -> Iterator[OpenSource]:
    """Open the local files at `paths`, or without them the hub dataset. `scratch` outlives a killed job."""
    ledger = Ledger(source.skip_broken)
    context = ReadContext(source, ledger, Bookmark(), scratch, reading_version=reading_version)
    with ExitStack() as stack:
        if paths is None:
            opened = _open_hub(context, stack)
        else:
            opened = OpenSource(split_files(_local_entries(paths, ledger, stack), ledger), context)
        if source.file_seed is not None:
            shuffled = (_shuffled(side, source.file_seed) for side in opened.entries)
            opened = replace(opened, entries=SplitFiles(*shuffled))
        yield opened


def _local_entries(paths: list[Path], ledger: Ledger, stack: ExitStack) -> list[Entry]:
    entries = [disk_entry(path) for path in paths]
    if len(entries) > 1 or not is_archive(entries[0]):
        return entries
    try:  # the archive is the folder, so its members may name the splits
        return stack.enter_context(open_archive(entries[0], ledger))
    except BrokenFileError as error:
        raise FzError(f"{error.problem}. {error.remedy}.") from error


def _open_hub(context: ReadContext, stack: ExitStack) -> OpenSource:
    from fz.data.sources.hub import open_hub_files

    dataset = hub_dataset(context.source)
    files, format_name = stack.enter_context(open_hub_files(dataset, context.scratch / HUB_LISTING))
    separator = context.source.separator or ("line" if format_name == "text" else None)  # as `datasets` reads text
    source = replace(context.source, column=dataset.column, separator=separator)
    context = replace(context, source=source, may_lack_columns=True, path_suffix=dataset.path_suffix)
    return OpenSource(files, context, dataset.rows_are_lines)


def _shuffled(entries: list[Entry], seed: int) -> list[Entry]:
    if any(entry.is_read_forwards for entry in entries):
        raise FzError("file_seed cannot reorder the files of a tar archive. Unpack it, or leave file_seed out.")
    draw = random.Random(seed)  # `random()` is the one method whose results Python promises to keep
    return sorted(entries, key=lambda entry: draw.random())


def _read_file(entry: Entry, context: ReadContext, is_only_file: bool) -> Iterator[Document]:
    """Yield a document for each row of a table, or one or more for any other text file."""
    if is_archive(entry) and entry.is_seekable:
        return _read_archive(entry, context)
    return _read_or_skip(entry, context, is_only_file=is_only_file)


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
        elif entry.suffix in WARC_SUFFIXES and not context.reads_as_0_2:
            yield from (Document([text]) for text in read_wet_texts(entry, context))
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


def join_articles(rows: Iterable[str]) -> Iterator[str]:
    """Join WikiText's rows, in which an empty one is a blank line and ` = Title = ` opens an article."""
    lines: list[str] = []
    for row in rows:
        # A title stands between blank lines, unlike the legend of a table, which can look the same.
        if not row.strip() and len(lines) > 1 and lines[-2].isspace() and _ARTICLE_TITLE.fullmatch(lines[-1]):
            if (article := "".join(lines[:-1])).strip():
                yield article
            del lines[:-1]
        lines.append(row if row.endswith("\n") else row + "\n")
    if lines:
        yield "".join(lines)
