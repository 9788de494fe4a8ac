"""Turn a source into its files, and those into documents, each by its format, from wherever the bookmark stands."""

import random
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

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
from fz.errors import FzError

_ROW_READERS = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), read_json_texts),
    **dict.fromkeys((".csv", ".tsv", ".tab"), read_csv_texts),
    **dict.fromkeys((".arrow", ".arrows", ".feather"), read_arrow_texts),
    ".parquet": read_parquet_texts,
    ".ipynb": read_notebook_texts,
}
_ARTICLE_TITLE = re.compile(r" = [^=].* = \n?")


@dataclass(frozen=True)
class OpenSource:
    """A source's files in the order of reading, and how to read them."""

    files: SplitFiles
    context: ReadContext
    rows_are_lines: bool = False

    def documents(self, side: int, bookmark: Bookmark) -> Generator[Document, None, None]:
        """Yield the documents of the training split (0) or the validation split (1), from the bookmark's anchor on."""
        if not self.rows_are_lines:
            yield from read_documents(self.files[side], replace(self.context, bookmark=bookmark))
            return
        # An article spans rows, so their anchors are of no use.
        with closing(read_documents(self.files[side], replace(self.context, bookmark=Bookmark()))) as rows:
            yield from (Document([text]) for text in join_articles("".join(row.chunks) for row in rows))


@contextmanager
def open_source(source: Source, paths: list[Path] | None, ledger: Ledger, scratch: Path) -> Iterator[OpenSource]:
    """Open the local files at `paths`, or without them the hub dataset. `scratch` outlives a killed job."""
    context = ReadContext(source, ledger, Bookmark(), scratch)
    with ExitStack() as stack:
        if paths is None:
            opened = _open_hub(context, stack)
        else:
            opened = OpenSource(split_files(_local_entries(paths, ledger, stack), ledger), context)
        if source.file_seed is not None:
            opened = replace(opened, files=SplitFiles(*(_shuffled(side, source.file_seed) for side in opened.files)))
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
    files, format_name = stack.enter_context(open_hub_files(dataset, context.scratch / "hub_files.json"))
    separator = context.source.separator or ("line" if format_name == "text" else None)  # as `datasets` reads text
    source = replace(context.source, column=dataset.column, separator=separator)
    context = replace(context, source=source, may_lack_columns=True, path_suffix=dataset.path_suffix)
    return OpenSource(files, context, dataset.rows_are_lines)


def _shuffled(entries: list[Entry], seed: int) -> list[Entry]:
    if any(entry.is_read_forwards for entry in entries):
        raise FzError("file_seed cannot reorder the files of a tar archive. Unpack it, or leave file_seed out.")
    draw = random.Random(seed)  # `random()` is the one method whose results Python promises to keep
    return sorted(entries, key=lambda entry: draw.random())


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
