"""A corpus while it is being staged: a hidden folder that a killed job leaves for the next to go on with."""

import json
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, field
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

from fz.data.sources.context import Bookmark, Document
from fz.data.sources.decoding import without_start
from fz.data.sources.documents import OpenSource
from fz.data.staged.corpus import MANIFEST
from fz.data.staged.segments import cut_segments, shorten
from fz.data.staged.store import StoreWriter
from fz.errors import FzError
from fz.runtime.locks import Lock
from fz.runtime.storage import write_json
from fz.runtime.terminal import Progress

_VERSION = 1
MIN_SAVE_SECONDS = 0.05
WORK_PER_SAVE = 30  # so that saving takes a small share of the time on any file system
_MAX_BLANK_SEGMENTS = 1_000
_NO_CAP = 1 << 62


class Draft:
    """The draft of the corpus at `target`. Its writer holds `lock`.

    Attributes:
        folder: Where the corpus's files grow.
        scratch: A folder for what is not part of the finished corpus.
    """

    def __init__(self, target: Path, lock: Lock) -> None:
        self._target, self._lock = target, lock
        # Under a new name, the draft is out of the reach of a suspended job that has lost the lock.
        self.folder = target.with_name(f".{target.name}.draft-{secrets.token_hex(4)}")
        self.scratch = self.folder / "scratch"
        self._progress = self.scratch / "progress.json"
        for earlier in sorted(target.parent.glob(f".{target.name}.draft*")):
            shutil.rmtree(self.folder, ignore_errors=True)
            earlier.rename(self.folder)
        self.scratch.mkdir(parents=True, exist_ok=True)
        (self.folder / MANIFEST).unlink(missing_ok=True)
        self._next_save = 0.0

    def saved_progress(self) -> dict[str, Any] | None:
        """Return what an earlier job last saved, if that is whole."""
        try:
            progress = json.loads(self._progress.read_bytes())
        except (OSError, ValueError):
            return None
        return progress if isinstance(progress, dict) and progress.get("format_version") == _VERSION else None

    def has_progress(self) -> bool:
        """Tell whether there is anything for a later job to go on from."""
        return self._progress.exists()

    def is_save_due(self) -> bool:
        """Tell whether enough work has been done since the last save."""
        return time.monotonic() >= self._next_save

    def save(self, progress: dict[str, Any]) -> None:
        """Record how far staging is. Nothing waits for the disk: checksums tell the next job what arrived."""
        started = time.monotonic()
        self._lock.check()
        partial = self._progress.with_suffix(".partial")
        partial.write_text(json.dumps({"format_version": _VERSION, **progress}))
        partial.replace(self._progress)
        now = time.monotonic()
        self._next_save = now + max(MIN_SAVE_SECONDS, WORK_PER_SAVE * (now - started))

    def publish(self, manifest: dict[str, Any]) -> None:
        """Make the draft the corpus, once all of it is on the disk."""
        paths = [path for path in sorted(self.folder.glob("[!.]*")) if path.is_file()]
        for path in paths:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        self._lock.check()
        write_json(
            self.folder / MANIFEST, manifest | {"file_bytes": {path.name: path.stat().st_size for path in paths}}
        )
        shutil.rmtree(self._target, ignore_errors=True)
        self.folder.rename(self._target)
        shutil.rmtree(self._target / self.scratch.name, ignore_errors=True)

    def discard(self) -> None:
        """Delete the draft."""
        shutil.rmtree(self.folder, ignore_errors=True)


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
