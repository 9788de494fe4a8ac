"""Turn a source into its files, and each split of those into documents."""

import random
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from fz.data.sources.context import Bookmark, BrokenFileError, Document, Ledger, ReadContext
from fz.data.sources.documents import read_documents
from fz.data.sources.files.archives import is_archive, open_archive
from fz.data.sources.files.entry import Entry, disk_entry
from fz.data.sources.files.layout import SplitFiles, split_files
from fz.data.sources.hub.dataset import hub_dataset, join_articles
from fz.data.sources.source import Source
from fz.errors import FzError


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
    from fz.data.sources.hub.files import open_hub_files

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
