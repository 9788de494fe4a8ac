"""Turn a source into its files, and those into documents, each by its format."""

import os
import random
import re
import zlib
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from fz.data.sources.archives import is_archive, open_archive
from fz.data.sources.arrow_rows import read_arrow, read_parquet
from fz.data.sources.columns import NoTextColumnError
from fz.data.sources.context import READING_VERSION, BrokenFileError, Document, Entry, ReadContext, Tally, disk_entry
from fz.data.sources.decoding import BinaryFileError
from fz.data.sources.json_rows import read_notebook
from fz.data.sources.listing import SplitFiles, split_files, without_metadata, without_tests
from fz.data.sources.plain_text import read_plain_documents
from fz.data.sources.records import TEXT_READERS
from fz.data.sources.source import Source, hub_dataset
from fz.data.sources.text_rows import row_documents
from fz.data.sources.wet_records import WARC_SUFFIXES, read_wet
from fz.errors import FzError
from fz.runtime.storage import digest

HUB_LISTING = "listing.json"
_READERS = {
    **dict.fromkeys((".arrow", ".arrows", ".feather"), read_arrow),
    ".parquet": read_parquet,
    ".ipynb": read_notebook,
}
# A tree of very many small files is stored in bundles, which their names alone cut, so a change costs only its own.
_MOST_SINGLE_FILES, _SMALL_FILE_BYTES, _BUNDLE_FILES = 256, 1 << 20, 64
_ARTICLE_TITLE = re.compile(r" = [^=].* = \n?")


class SourceFile(NamedTuple):
    """A file, or a bundle of them, that can be read without the others.

    Attributes:
        key: A hash of all that decides its documents.
        read: Yields its documents, and counts in a tally what it skips.
    """

    key: str
    size: int
    read: Callable[[Tally], Generator[Document, None, None]]


@dataclass(frozen=True)
class OpenSource:
    """A source's files in the order of reading, and how to read them."""

    entries: SplitFiles
    context: ReadContext
    is_hub: bool = False
    is_archive: bool = False
    rows_are_lines: bool = False

    @cached_property
    def splits(self) -> list[list[SourceFile]]:
        """The files of the training split, and those of the validation split."""
        return [self._files(entries) if entries else [] for entries in self.entries[:2]]

    def refuse_unused(self) -> None:
        """Refuse a column that nothing had, once all is read."""
        if (column := self.context.source.column) and not self.context.tally.num_tables:
            raise FzError(
                f"{self.context.source.source} holds no table, so it has no column {column!r}. Leave that out."
            )

    def _files(self, entries: list[Entry]) -> list[SourceFile]:
        source, stray_suffixes = self.context.source, _stray_suffixes(entries)
        by_folder = source.group == "folder" and len(self.entries.train) > 1  # else a table may have such a column
        context = replace(self.context, group_column=None if by_folder else source.group)
        settings = (READING_VERSION, source.column, source.separator, source.encoding, context.group_column)
        depth = len(Path(os.path.commonpath([entry.path.parent for entry in entries])).parts) if by_folder else None

        def group_of(entry: Entry) -> str | None:
            return None if depth is None else entry.path.parts[depth]

        def documents(bundle: list[Entry], tally: Tally) -> Generator[Document, None, None]:
            for entry in bundle:
                tally.num_files += 1
                own, group = replace(context, tally=tally, is_stray=entry.suffix in stray_suffixes), group_of(entry)
                with closing(_read_file(entry, own, len(entries) == 1)) as found:
                    yield from found if group is None else (document._replace(group=group) for document in found)

        def articles(bundle: list[Entry], tally: Tally) -> Generator[Document, None, None]:
            if source.group:
                raise FzError(f"{source.source} has no groups. Leave the group setting out.")
            with closing(documents(bundle, tally)) as rows:
                yield from (Document([text]) for text in join_articles("".join(row.chunks) for row in rows))

        def file_of(bundle: list[Entry]) -> SourceFile:
            stamps = [(str(own), own.size, own.stamp, own.suffix in stray_suffixes, group_of(own)) for own in bundle]
            read = partial(articles if self.rows_are_lines else documents, bundle)
            return SourceFile(digest([settings, stamps])[:32], sum(entry.size for entry in bundle), read)

        # An article spans rows, and so it may span files. An archive is read in one go.
        return list(map(file_of, [entries] if self.rows_are_lines or self.is_archive else _bundles(entries)))


def _bundles(entries: list[Entry]) -> Iterator[list[Entry]]:
    bundle = []
    for entry in entries:
        bundle.append(entry)
        is_last = zlib.crc32(os.fsencode(entry.path)) % _BUNDLE_FILES == 0 or entry is entries[-1]
        if is_last or len(entries) <= _MOST_SINGLE_FILES or entry.size >= _SMALL_FILE_BYTES:
            yield bundle
            bundle = []


@contextmanager
def open_source(source: Source, paths: list[Path] | None, scratch: Path) -> Iterator[OpenSource]:
    """Open the local files at `paths`, or without them the hub dataset. `scratch` outlives a killed job."""
    context = ReadContext(source, Tally(source.skip_broken), scratch)
    with ExitStack() as stack:
        opened = _open_hub(context, stack) if paths is None else _open_local(paths, context, stack)
        if source.file_seed is not None:
            train, validation = (_shuffled(entries, source.file_seed) for entries in opened.entries[:2])
            opened = replace(opened, entries=opened.entries._replace(train=train, validation=validation))
        yield opened


def _open_local(paths: list[Path], context: ReadContext, stack: ExitStack) -> OpenSource:
    entries, location = [disk_entry(path) for path in paths], Path(context.source.absolute_source())
    if len(entries) > 1 or not is_archive(entries[0]):
        return OpenSource(split_files(entries, context.tally, location if location.is_dir() else None), context)
    try:  # the archive is the folder, so its members may name the splits
        members = stack.enter_context(open_archive(entries[0], context.tally))
    except BrokenFileError as error:
        raise FzError(f"{error.problem}. {error.remedy}.") from error
    return OpenSource(split_files(members, context.tally, entries[0].path), context, is_archive=True)


def _open_hub(context: ReadContext, stack: ExitStack) -> OpenSource:
    from fz.data.sources.hub import open_hub_files

    dataset = hub_dataset(context.source)
    files, format_name = stack.enter_context(open_hub_files(dataset, context.scratch / HUB_LISTING))
    separator = context.source.separator or ("line" if format_name == "text" else None)  # as `datasets` reads text
    source = replace(context.source, column=dataset.column, separator=separator)
    context = replace(context, source=source, may_lack_columns=True, path_suffix=dataset.path_suffix)
    return OpenSource(files, context, is_hub=True, rows_are_lines=dataset.rows_are_lines)


def _shuffled(entries: list[Entry], seed: int) -> list[Entry]:
    if any(entry.is_read_forwards for entry in entries):
        raise FzError("file_seed cannot reorder the files of a tar archive. Unpack it, or leave file_seed out.")
    draw = random.Random(seed)  # `random()` is the one method whose results Python promises to keep
    return sorted(entries, key=lambda entry: draw.random())


def _read_file(entry: Entry, context: ReadContext, is_only_file: bool) -> Generator[Document, None, None]:
    """Yield a document for each row of a table, or one or more for any other text file."""
    if not (is_archive(entry) and entry.is_seekable):
        yield from _read_or_skip(entry, context, is_only_file=is_only_file)
        return
    try:
        with open_archive(entry, context.tally) as listed:
            members = without_tests(without_metadata(listed), entry.path, context.tally)
            stray_suffixes = _stray_suffixes(members)
            for member in members:
                is_stray = context.is_stray or member.suffix in stray_suffixes
                yield from _read_or_skip(member, replace(context, is_stray=is_stray), is_only_file=False)
    except BrokenFileError as error:
        context.tally.broken("file", error.problem, error.remedy)


def _stray_suffixes(entries: list[Entry]) -> set[str]:
    """Return the formats that make up less than half of the bytes."""
    num_bytes: Counter[str] = Counter()
    for entry in entries:
        num_bytes[entry.suffix] += entry.size
    return {suffix for suffix, size in num_bytes.items() if 2 * size < num_bytes.total()}


def _read_or_skip(entry: Entry, context: ReadContext, *, is_only_file: bool) -> Iterator[Document]:
    tally = context.tally
    try:
        if is_archive(entry):
            tally.count("Skipped archives within archives", entry)
        elif entry.suffix in _READERS or entry.suffix in TEXT_READERS:
            if context.source.separator and not context.is_stray:
                tally.count("Tables and notebooks, which the separator does not cut", entry)
            if entry.suffix in _READERS:
                yield from _READERS[entry.suffix](entry, context)
            else:
                yield from row_documents(entry, TEXT_READERS[entry.suffix](entry, context), context)
        elif entry.suffix in WARC_SUFFIXES:
            yield from read_wet(entry, context)
        else:
            yield from read_plain_documents(entry, context)
    except BinaryFileError:
        if is_only_file:
            raise FzError(
                f"{entry} is a binary file, not text. Save it as text, JSONL, JSON, CSV, TSV, Parquet or Arrow. "
                "If it is an archive, give it the suffix .zip or .tar. If it is UTF-16 text, give --encoding utf-16-le."
            ) from None
        tally.count("Skipped binary files", entry)
    except NoTextColumnError:
        if not context.is_stray:  # the package.json of a source tree is not what the user meant
            raise
        tally.count("Skipped tables with no clear text column", entry)
    except BrokenFileError as error:
        tally.broken("file", error.problem, error.remedy)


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
