"""A store while it is being filled, file by file. It saves how far it is, so that no later job reads a file again."""

import json
import time
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import accumulate, chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

from fz.data.sources.context import Bookmark, Document, Ledger
from fz.data.sources.decoding import without_start
from fz.data.sources.documents import SourceFile
from fz.data.sources.source import Source
from fz.data.staged.segments import cut_segments, shorten
from fz.data.staged.store import FileRecord, StoreReader, StoreState, StoreWriter
from fz.data.staged.tables import Extent, records
from fz.errors import FzError

PROGRESS = ".progress"
MIN_SAVE_SECONDS = 0.05
WORK_PER_SAVE = 30  # so that saving takes a small share of the time on any file system
_FREE_SAVING_SECONDS = 0.1
_MAX_BLANK_SEGMENTS = 1_000
_NO_CAP = 1 << 62
_BYTES_PER_DOCUMENT = 1_000  # a guess, until a file has been read


class StoredFile(NamedTuple):
    """A source file whose documents are in some store already."""

    store: StoreReader
    record: FileRecord

    def documents(self) -> Generator[Document, None, None]:
        """Yield them as its reader did."""
        table = self.store.documents[self.record.first_document :][: self.record.num_documents]
        for _, first_row, num_rows, _ in records(table):
            texts = (str(data, "utf-8") for data in self.store.texts(first_row, num_rows))
            yield Document(texts, self.record.python_chars > 0)


class Saved(NamedTuple):
    """How far a draft was. `values` are plain ones."""

    store: StoreState
    values: dict[str, Any]

    def write(self, folder: Path) -> None:
        """Nothing waits for the disk: checksums tell the next job what arrived."""
        header = json.dumps([self.values, self.store.extents, list(map(len, self.store.pending))])
        content = b"".join([header.encode(), b"\n", *self.store.pending])
        partial = folder / f"{PROGRESS}.partial"
        partial.write_bytes(zlib.crc32(content).to_bytes(4) + content)
        partial.replace(folder / PROGRESS)

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return what was last saved in `folder`, if that is whole."""
        try:
            data = (folder / PROGRESS).read_bytes()
        except OSError:
            return None
        header, has_end, text = data[4:].partition(b"\n")
        if not has_end or zlib.crc32(data[4:]).to_bytes(4) != data[:4]:
            return None
        values, extents, sizes = json.loads(header)
        pending = (text[start:end] for start, end in pairwise(accumulate(sizes, initial=0)))
        return cls(StoreState({name: Extent(*extent) for name, extent in extents.items()}, [*pending]), values)


@dataclass
class Tally:
    """What has been taken so far.

    Attributes:
        side: The split that is being read: 0 for training, 1 for validation.
        file: The position in that split of the file that is being read.
        earlier_documents: Those of the split before this one, as are `earlier_chars`.
        capped_at_file: How many of the training files a cap let in.
        cut_rows: The segments at which a cap, not the document, made the end.
        file_start: The segments, documents, characters and `python_chars` before the file that is being read.
    """

    side: int = 0
    file: int = 0
    earlier_documents: int = 0
    earlier_chars: int = 0
    python_chars: int = 0
    is_capped: bool = False
    capped_at_file: int | None = None
    cut_rows: list[int] = field(default_factory=list)
    file_start: tuple[int, int, int, int] = (0, 0, 0, 0)


class Draft:
    """Takes files into the store in `folder`, up to the caps of `source`, which apply to each split by itself.

    Args:
        plan: Names the files and settings. Only a job that has the same can go on from what this one saves.
        saved: Where to go on from.
        check: Raises if this job may no longer write.

    Attributes:
        ledger: What reading the finished files has counted.
        on_text: Told how many characters are stored.
        on_save: Told when all the files taken so far are safe.
    """

    def __init__(
        self,
        folder: Path,
        source: Source,
        plan: str = "",
        saved: Saved | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._folder, self._source, self._plan, self._check = folder, source, plan, check
        self._max_chars, self._max_documents = source.max_chars or _NO_CAP, source.max_documents or _NO_CAP
        self.writer = StoreWriter(folder, saved.store if saved else None)
        self.on_text: Callable[[int], None] = lambda num_chars: None
        self.on_save: Callable[[], None] = lambda: None
        values = saved.values if saved else {}
        self.tally = Tally(**values.get("tally", {}))
        self.ledger = Ledger(**values["ledger"]) if saved else Ledger(source.skip_broken)
        self._begin_file()
        if "bookmark" in values:
            self._bookmark = Bookmark(**values["bookmark"])
            self._file_ledger = Ledger(**values["file_ledger"] | {"is_muted": True})
        self._unsaved: Saved | None = None
        self._started, self._next_save, self._saving_seconds = time.monotonic(), 0.0, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        with suppress(OSError, FzError):
            if self._unsaved:
                self._save(self._unsaved)
        self.writer.__exit__(kind, *error)

    def bytes_to_cap(self, num_bytes_read: int) -> float:
        """Estimate how many bytes of this split's files fill the cap, from those that have been read."""
        num_chars, num_documents = self._taken()
        if not num_chars:
            return num_bytes_read + min(self._max_chars, self._max_documents * _BYTES_PER_DOCUMENT)
        return num_bytes_read * min(self._max_chars / num_chars, self._max_documents / max(num_documents, 1))

    def take(self, file: SourceFile, stored: StoredFile | None = None) -> bool:
        """Store the split's next file, from its `stored` copy if it has one. Return whether the cap leaves room."""
        has_room = self._copy_or_read(file, None if self._file_ledger.is_muted else stored)
        self.ledger.add(self._file_ledger)
        if not has_room:
            self.tally.is_capped = True
            if self.tally.side == 0:
                self.tally.capped_at_file = self.tally.file + 1
            return False
        if file.key:
            start = self.tally.file_start
            rows, documents, *chars = (now - then for now, then in zip(self._position(), start, strict=True))
            record = FileRecord(
                file.key, start[0], rows, start[1], documents, chars[0], chars[1], vars(self._file_ledger)
            )
            self.writer.add_record(record)
        self.tally.file += 1
        self._between_files(is_worth_saving=file.is_remote)
        return True

    def end_split(self) -> None:
        """Go on to the next split."""
        tally = self.tally
        if tally.side == 0:
            tally.earlier_documents, tally.earlier_chars = self.writer.num_documents, self.writer.num_chars
        tally.side, tally.file = tally.side + 1, 0
        self._between_files(is_worth_saving=False)

    def is_save_due(self) -> bool:
        """Tell whether enough work has been done since the last save, for another in the middle of a file."""
        return time.monotonic() >= self._next_save

    def _copy_or_read(self, file: SourceFile, stored: StoredFile | None) -> bool:
        if stored:
            record, (num_chars, num_documents) = stored.record, self._taken()
            ledger = replace(Ledger(**record.ledger), skip_broken=self._source.skip_broken)
            if (
                num_chars + record.num_chars < self._max_chars
                and num_documents + record.num_documents < self._max_documents
            ):
                self.writer.add_documents(stored.store, record)
                self.tally.python_chars += record.python_chars
                self._file_ledger = ledger
                self.on_text(self.writer.num_chars)
                return True
            # The cap falls in this file. If the copy has counted anything, that may lie past the cap.
            if not ledger.counts and not ledger.left_out and sum(ledger.shapes.values()) == 1:
                self._file_ledger = ledger
                return self._take_documents(stored.documents(), is_remote=False)
        return self._take_documents(file.read(self._file_ledger, self._bookmark), is_remote=file.is_remote)

    def _take_documents(self, documents: Generator[Document, None, None], *, is_remote: bool) -> bool:
        bookmark, ledger = self._bookmark, self._file_ledger
        num_taken_before, bookmark.passed = bookmark.passed, 0
        with closing(documents):
            for _ in islice(documents, num_taken_before):
                bookmark.passed += 1
            for document in documents:
                ledger.is_muted = False
                if is_remote and not bookmark.passed:  # a save is cheap beside the download that led here
                    self._save_within_file()
                if not self._take_document(document) or self._taken()[1] >= self._max_documents:
                    return False
                bookmark.passed += 1
        if ledger.is_muted:
            (self._folder / PROGRESS).unlink()
            raise FzError(f"{self._source.source} has changed while it was staged. Run the command again.")
        return True

    def _take_document(self, document: Document) -> bool:
        """Store a document, or the rest of one that an earlier job began. Return whether the cap leaves room."""
        writer = self.writer
        if writer.open_chars:
            segments = cut_segments(without_start(document.chunks, writer.open_chars))
        else:
            segments = self._unless_blank(cut_segments(document.chunks))
        for segment, is_last in _with_last(segments):
            if self.is_save_due():
                self._save_within_file()
            room = self._max_chars - (writer.num_chars - self.tally.earlier_chars)
            kept, fills_cap = shorten(segment, room), len(segment) >= room
            if fills_cap and (kept != segment or not is_last):
                self.tally.cut_rows.append(writer.num_segments)
            writer.add_segment(kept, is_last=is_last or fills_cap)
            self.tally.python_chars += len(kept) * document.is_python_file
            self.on_text(writer.num_chars)
            if fills_cap:
                return False
        return True

    def _unless_blank(self, segments: Iterator[str]) -> Iterator[str]:
        opening = []
        for segment in islice(segments, _MAX_BLANK_SEGMENTS):
            opening.append(segment)
            if not segment.isspace():
                return chain(opening, segments)
        if len(opening) < _MAX_BLANK_SEGMENTS:
            self._file_ledger.count("Skipped empty documents")
            return iter(())
        return chain(opening, segments)

    def _taken(self) -> tuple[int, int]:
        """Return the characters and the documents of this split."""
        return (
            self.writer.num_chars - self.tally.earlier_chars,
            self.writer.num_documents - self.tally.earlier_documents,
        )

    def _position(self) -> tuple[int, int, int, int]:
        return self.writer.num_segments, self.writer.num_documents, self.writer.num_chars, self.tally.python_chars

    def _begin_file(self) -> None:
        self._bookmark, self._file_ledger = Bookmark(), Ledger(self._source.skip_broken)

    def _between_files(self, *, is_worth_saving: bool) -> None:
        """Save now, unless the files are so small that this is too dear. Then it is saved if the job has to stop."""
        self._begin_file()
        self.tally.file_start = self._position()
        self._unsaved = self._snapshot()
        allowed_seconds = _FREE_SAVING_SECONDS + (time.monotonic() - self._started) / WORK_PER_SAVE
        if is_worth_saving or self._saving_seconds < 2 * allowed_seconds:
            self._save(self._unsaved)

    def _save_within_file(self) -> None:
        self._save(self._snapshot(bookmark=self._bookmark, file_ledger=self._file_ledger))

    def _snapshot(self, **others: object) -> Saved:
        parts = {"tally": self.tally, "ledger": self.ledger, **others}
        values = {name: {key: copy(value) for key, value in vars(part).items()} for name, part in parts.items()}
        return Saved(self.writer.state(), values | {"plan": self._plan})

    def _save(self, saved: Saved) -> None:
        started = time.monotonic()
        self._check()
        saved.write(self._folder)
        now, self._unsaved = time.monotonic(), None
        self._saving_seconds += now - started
        self._next_save = now + max(MIN_SAVE_SECONDS, WORK_PER_SAVE * (now - started))
        self.on_save()


def _with_last(texts: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Yield each text with whether it is the last."""
    for text, following in pairwise(chain(texts, [None])):
        if text is not None:
            yield text, following is None
