"""Store a source's files in order, each once, together with any other process that wants them.

A process reads a file if no other holds its lock, and reads later ones while it waits. Processes meet only in the
cache, so they may be on different machines. Each takes the files in order, so the corpus, the place where a cap falls
and the first error are the same for any number of them.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import accumulate
from pathlib import Path

from fz.data.sources.context import Tally
from fz.data.sources.documents import SourceFile
from fz.data.staged.text_files import Room, TextFile, open_text_file, write_text_file
from fz.errors import FzError
from fz.runtime.locks import Lock
from fz.runtime.storage import digest

_NO_CAP = Room()
_POLL_SECONDS = 0.01
_BYTES_PER_DOCUMENT = 1_000  # a guess, until a file has been read


class Reader:
    """Stores files in `folder`. `on_text` hears how many characters it has of the file that is next in order."""

    def __init__(self, folder: Path, *, skip_broken: bool, on_text: Callable[[int], None] = lambda count: None) -> None:
        self._folder, self._skip_broken, self._on_text = folder, skip_broken, on_text

    def in_order(self, files: Sequence[SourceFile], cap: Room) -> Iterator[TextFile]:
        """Yield the stored text of each file, up to the one that fills `cap`."""
        room, ends, ahead = cap, list(accumulate(file.size for file in files)), 0
        num_chars = num_documents = 0
        for number, file in enumerate(files):
            horizon = min(cap.chars, cap.documents * _BYTES_PER_DOCUMENT)
            if num_chars:  # the bytes that should fill the cap
                horizon = ends[number - 1] * min(cap.chars / num_chars, cap.documents / num_documents)
            while not (stored := self._take(file, room, self._on_text)):
                ahead = max(ahead, number) + 1
                if ahead >= len(files) or ends[ahead] >= horizon:
                    ahead -= 1
                    time.sleep(_POLL_SECONDS)
                elif not self._lock(files[ahead]).seems_taken:
                    with suppress(FzError):  # it is reported in its turn, if the cap leaves room for it
                        self._take(files[ahead], _NO_CAP, lambda count: None)
            yield stored
            if stored.is_capped:
                return
            num_chars, num_documents = num_chars + stored.num_chars, num_documents + stored.num_documents
            room = Room(cap.chars - num_chars, cap.documents - num_documents)

    def stored(self, file: SourceFile, room: Room) -> TextFile | None:
        """Return the stored text of a file, as far as it fits in `room`, if the cache has it."""
        for has_skipped in (False, True)[: 1 + self._skip_broken]:
            whole = open_text_file(self._path(file, has_skipped))
            if whole and whole.num_chars < room.chars and whole.num_documents < room.documents:
                return whole
        return open_text_file(self._path(file, self._skip_broken, room))

    def _take(self, file: SourceFile, room: Room, on_text: Callable[[int], None]) -> TextFile | None:
        """Return a file's stored text, or None while another process is reading it."""
        if stored := self.stored(file, room):
            return stored
        lock = self._lock(file)
        was_taken = lock.seems_taken
        if not lock.acquire(wait=False):
            return None
        try:
            for leftover in self._folder.glob(f".{file.key}*.partial") if was_taken else ():  # of a killed process
                leftover.unlink(missing_ok=True)
            return self.stored(file, room) or self._read(file, room, on_text)
        finally:
            lock.release()

    def _read(self, file: SourceFile, room: Room, on_text: Callable[[int], None]) -> TextFile:
        tally, path = Tally(self._skip_broken), self._path(file, self._skip_broken, room)
        with closing(file.read(tally)) as documents:
            stored = write_text_file(path, documents, tally, room, on_text)
        if stored.is_capped:
            return stored
        return stored._replace(path=path.replace(self._path(file, tally.has_skipped_broken)))  # it serves any cap

    def _path(self, file: SourceFile, has_skipped: bool, room: Room = _NO_CAP) -> Path:
        variant = f"-{digest([has_skipped, room])[:8]}" if has_skipped or room != _NO_CAP else ""
        return self._folder / f"{file.key}{variant}.arrow"

    def _lock(self, file: SourceFile) -> Lock:
        return Lock(self._folder / "locks" / file.key, "a file of the corpus")
