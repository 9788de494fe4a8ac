"""Pass a source's documents to the store, without the blank ones and up to the caps, and save the place as it goes."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, field
from itertools import chain, islice, pairwise
from typing import Any

from fz.data.sources.context import Bookmark, Document
from fz.data.sources.files.decoding import without_start
from fz.data.sources.opening import OpenSource
from fz.data.staged.draft import Draft
from fz.data.staged.segments import cut_segments, shorten
from fz.data.staged.store import StoreWriter
from fz.errors import FzError
from fz.terminal import Progress

_MAX_BLANK_SEGMENTS = 1_000
_NO_CAP = 1 << 62


@dataclass
class Tally:
    """What has been taken so far.

    Attributes:
        side: The split that is being read: 0 for training, 1 for validation.
        earlier_documents: Those of the split before this one, as are `earlier_chars`.
        capped_at_file: How many of the training files a cap let in.
        cut_rows: The segments at which a cap, not the document, made the end.
    """

    side: int = 0
    earlier_documents: int = 0
    earlier_chars: int = 0
    python_chars: int = 0
    is_capped: bool = False
    capped_at_file: int | None = None
    cut_rows: list[int] = field(default_factory=list)


class Intake:
    """Reads both splits into a store. With `saved`, it goes on from the place that an earlier job saved."""

    def __init__(
        self, source: OpenSource, writer: StoreWriter, draft: Draft, max_chars: int | None, saved: dict[str, Any] | None
    ) -> None:
        self._source, self._writer, self._draft, self._ledger = source, writer, draft, source.context.ledger
        self._max_chars = max_chars or _NO_CAP
        self._max_documents = source.context.source.max_documents or _NO_CAP
        self.tally = Tally(**saved["tally"]) if saved else Tally()
        self._bookmark = Bookmark(**saved["bookmark"]) if saved else Bookmark()

    def take_all(self, progress: Progress) -> None:
        """Store the training split, then the validation split. The caps apply to each by itself."""
        tally = self.tally
        if tally.side == 0:
            self._take_split(progress)
            if tally.is_capped:
                tally.capped_at_file = self._bookmark.file + 1
            tally.side, self._bookmark = 1, Bookmark()
            tally.earlier_documents, tally.earlier_chars = self._writer.num_documents, self._writer.num_chars
        self._take_split(progress)

    def _take_split(self, progress: Progress) -> None:
        bookmark = self._bookmark
        is_remote = any(entry.is_remote for entry in self._source.files.train)
        num_taken_before, bookmark.passed = bookmark.passed, 0
        with closing(self._source.documents(self.tally.side, bookmark)) as documents:
            for _ in islice(documents, num_taken_before):
                bookmark.passed += 1
            for document in documents:
                self._ledger.is_muted = False
                if is_remote and not bookmark.passed:  # a save is cheap beside the download that led here
                    self._save()
                has_room = self._take_document(document, progress)
                if not has_room or self._writer.num_documents - self.tally.earlier_documents >= self._max_documents:
                    self.tally.is_capped = True
                    return
                bookmark.passed += 1
        if self._ledger.is_muted:
            raise FzError(
                f"{self._source.context.source.source} has changed while it was staged. Run the command again."
            )

    def _take_document(self, document: Document, progress: Progress) -> bool:
        """Store a document, or the rest of one that an earlier job began. Return whether the cap leaves room."""
        writer = self._writer
        if writer.open_chars:
            segments = cut_segments(without_start(document.chunks, writer.open_chars))
        else:
            segments = self._unless_blank(cut_segments(document.chunks))
        for segment, is_last in _with_last(segments):
            if self._draft.is_save_due():
                self._save()
            room = self._max_chars - (writer.num_chars - self.tally.earlier_chars)
            kept, fills_cap = shorten(segment, room), len(segment) >= room
            if fills_cap and (kept != segment or not is_last):
                self.tally.cut_rows.append(writer.num_segments)
            writer.add_segment(kept, is_last=is_last or fills_cap)
            self.tally.python_chars += len(kept) * document.is_python_file
            progress.advance(len(kept))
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
            self._ledger.count("Skipped empty documents")
            return iter(())
        return chain(opening, segments)

    def _save(self) -> None:
        parts: dict[str, Any] = {"tally": self.tally, "bookmark": self._bookmark, "ledger": self._ledger}
        self._draft.save({"store": self._writer.state(), **{name: asdict(part) for name, part in parts.items()}})


def _with_last(texts: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Yield each text with whether it is the last."""
    for text, following in pairwise(chain(texts, [None])):
        if text is not None:
            yield text, following is None
