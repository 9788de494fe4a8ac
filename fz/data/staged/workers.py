"""Let several processes stage one corpus, and let none read a file that has been read before.

The process that holds the corpus's lock takes the files in order. So the corpus, the place where a cap falls and the
first error are the same with any number of processes. It offers the files ahead of it in batches. Any other process
may claim a batch and read it into a store of its own, a piece, which the first then copies. They meet only in the
draft's folder, so they may be on different machines. Whatever a worker does not finish, the first reads itself.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import fields, replace
from itertools import accumulate
from pathlib import Path

from fz.data.sources.context import InterruptedReadingError, Ledger
from fz.data.sources.documents import SourceFile, open_source
from fz.data.sources.listing import local_files
from fz.data.sources.source import Source
from fz.data.staged.draft import Draft, Saved, StoredFile
from fz.data.staged.store import FileRecord, StoreReader, file_records
from fz.errors import FzError
from fz.runtime.locks import Lock

PIECES, _OFFERS, _CLAIMS = "pieces", "offers", "claims"
POLL_SECONDS = 0.02
BATCH_BYTES = 1 << 20
_BATCH_FILES = 200
_MAX_OFFERS = 1_024
_EXIT_SECONDS = 2


class StoredFiles:
    """Those of the `wanted` files that are in a piece of this draft, or in one of the finished `corpora`."""

    def __init__(self, root: Path, wanted: Iterable[SourceFile], corpora: Iterable[Path], *, skip_broken: bool) -> None:
        self._pieces, self._skip_broken = root / PIECES, skip_broken
        self._missing = {file.key for file in wanted if file.key}
        self._found: dict[str | None, tuple[Path, FileRecord]] = {}
        self._num_unused: Counter[Path] = Counter()
        self._readers: dict[Path, StoreReader | None] = {}
        self._used_up: list[Path] = []
        for piece in sorted(self._pieces.iterdir()):
            self.add(piece)
        self.delete_used_pieces()
        for folder in corpora if self._missing else ():
            self.add(folder)

    def __contains__(self, file: SourceFile) -> bool:
        return file.key in self._found

    def add(self, folder: Path) -> None:
        """Take note of the files in a store."""
        saved = Saved.read(folder)
        with suppress(OSError, ValueError, TypeError):  # it is damaged, or from a release that kept no records
            for record in file_records(folder, saved and saved.store) if saved or not self._is_piece(folder) else ():
                if record.key in self._missing and (
                    self._skip_broken or not Ledger(**record.ledger).has_skipped_broken
                ):
                    self._missing.remove(record.key)
                    self._found[record.key] = folder, record
                    self._num_unused[folder] += 1
        if not self._num_unused[folder]:
            self._used_up.append(folder)

    @contextmanager
    def use(self, file: SourceFile) -> Iterator[StoredFile | None]:
        """Yield a file's copy, if there is a sound one."""
        if file.key not in self._found:
            yield None
            return
        folder, record = self._found.pop(file.key)
        if folder not in self._readers:
            self._readers[folder] = self._open(folder)
        yield StoredFile(reader, record) if (reader := self._readers[folder]) else None
        self._num_unused[folder] -= 1
        if not self._num_unused[folder]:
            del self._readers[folder]
            self._used_up.append(folder)

    def delete_used_pieces(self) -> None:
        """Call this once the draft has saved all that it copied."""
        for folder in filter(self._is_piece, self._used_up):
            shutil.rmtree(folder, ignore_errors=True)
        self._used_up.clear()

    def _is_piece(self, folder: Path) -> bool:
        return folder.parent == self._pieces

    def _open(self, folder: Path) -> StoreReader | None:
        with suppress(OSError):
            if not self._is_piece(folder):
                return StoreReader(folder, None)
            if (saved := Saved.read(folder)) and saved.store.is_intact(folder):
                return StoreReader(folder, saved.store)
        return None


def take_split(root: Path, draft: Draft, files: Sequence[SourceFile], stored: StoredFiles, source: Source) -> None:
    """Take the rest of a split's files into the draft at `root`, with the help of whoever else is there."""
    tally, by_key = draft.tally, {file.key: file for file in files}
    bytes_before = list(accumulate((file.size for file in files), initial=0))
    batches = list(_batches(files, tally.file, stored))
    number_of = {batch[0]: number for number, batch in enumerate(batches)}
    num_offered = 0
    with _offering(root) as offers:
        for index in range(tally.file, len(files)):
            if (number := number_of.get(index)) is not None:
                was_offered, num_offered = number < num_offered, max(num_offered, number + 1)
                is_claimed = was_offered and not _withdraw(offers / _name(tally.side, number))
                horizon = draft.bytes_to_cap(bytes_before[index])
                for batch in batches[num_offered : number + _MAX_OFFERS]:
                    if bytes_before[batch[0]] < horizon:
                        (root / ".offer").write_text(json.dumps([files[position].key for position in batch]))
                        (root / ".offer").rename(offers / _name(tally.side, num_offered))
                        num_offered += 1
                if is_claimed:
                    stored.add(_wait_for(root, _name(tally.side, number), by_key, source))
            with stored.use(files[index]) as copy:
                if not draft.take(files[index], copy):
                    break
    draft.end_split()


def _batches(files: Sequence[SourceFile], first: int, stored: StoredFiles) -> Iterator[list[int]]:
    """Yield the positions of the files that are still to be read, in batches that are worth a claim."""
    batch: list[int] = []
    num_bytes = 0
    for index in range(first, len(files)):
        if files[index].key and files[index] not in stored:
            batch.append(index)
            num_bytes += files[index].size
            if num_bytes >= BATCH_BYTES or len(batch) == _BATCH_FILES:
                yield batch
                batch, num_bytes = [], 0
    if batch:
        yield batch


@contextmanager
def _offering(root: Path) -> Iterator[Path]:
    for name in (_OFFERS, _CLAIMS):
        shutil.rmtree(root / name, ignore_errors=True)
        (root / name).mkdir(exist_ok=True)
    try:
        yield root / _OFFERS
    finally:
        shutil.rmtree(root / _OFFERS, ignore_errors=True)


def _name(side: int, number: int) -> str:
    return f"{side}-{number:09}"


def _withdraw(offer: Path) -> bool:
    """Return whether this process is the one that took the offer away."""
    try:
        offer.unlink()
    except FileNotFoundError:
        return False
    return True


def _claim(root: Path, name: str) -> tuple[Lock, Path]:
    """Return the lock that shows whether a batch's worker is alive, and the folder of its piece."""
    return Lock(root / _CLAIMS / name, "a part of the corpus"), root / PIECES / f"{root.name[-8:]}-{name}"


def _wait_for(root: Path, name: str, files: dict[str | None, SourceFile], source: Source) -> Path:
    """Return a batch's piece once its worker has finished or died, and read other batches meanwhile."""
    lock, piece = _claim(root, name)
    is_able = True
    while not lock.acquire(wait=False):
        try:
            if not (is_able and _read_a_batch(root, files, source)):
                time.sleep(POLL_SECONDS)
        except InterruptedReadingError:  # it matters only if the cap leaves room for that file
            is_able = False
    lock.release()
    return piece


def _read_a_batch(root: Path, files: dict[str | None, SourceFile], source: Source) -> bool:
    """Claim the first batch on offer and read it. Return whether there was one."""
    for offer in sorted((root / _OFFERS).iterdir()):
        try:
            keys = json.loads(offer.read_bytes())
        except FileNotFoundError:
            continue
        if not all(key in files for key in keys):  # this process sees other files
            return False
        lock, piece = _claim(root, offer.name)
        if _withdraw(offer) and lock.acquire(wait=False):
            with ExitStack() as stack:
                stack.callback(lock.release)
                piece.mkdir()
                try:
                    with Draft(piece, replace(source, max_chars=None, max_documents=None)) as draft:
                        for key in keys:
                            draft.take(files[key])
                except InterruptedReadingError:
                    raise
                except FzError:
                    pass  # the first process meets it again, and reports it
            return True
    return False


class Worker:
    """Reads batches for whichever process is staging `source` in a draft whose name begins as `stem` does."""

    def __init__(self, stem: Path, source: Source, reading_version: int) -> None:
        self._stem, self._source, self._reading_version = stem, source, reading_version
        self._stack, self._is_able = ExitStack(), True
        self._root: Path | None = None
        self._files: dict[str | None, SourceFile] = {}

    def work(self) -> None:
        """Read batches until none is on offer, and then pause."""
        try:
            for offers in self._stem.parent.glob(f"{self._stem.name}-*/{_OFFERS}") if self._is_able else ():
                while any(offers.iterdir()) and _read_a_batch(offers.parent, self._open(offers.parent), self._source):
                    pass
        except OSError:  # the draft has been published or taken over, or the disk is full
            pass
        except FzError:
            self._is_able = False
        time.sleep(POLL_SECONDS)

    def close(self) -> None:
        """Close the source."""
        self._stack.close()

    def _open(self, root: Path) -> dict[str | None, SourceFile]:
        if root != self._root:
            self.close()
            source = open_source(self._source, local_files(self._source), root, self._reading_version)
            self._files = {file.key: file for side in self._stack.enter_context(source).sides for file in side}
            self._root = root
        return self._files


@contextmanager
def worker_processes(count: int, stem: Path, source: Source, reading_version: int) -> Iterator[None]:
    """Run so many `Worker`s, each in a process that ends with this one."""
    settings = {field.name: getattr(source, field.name) for field in fields(Source)}
    command = [sys.executable, "-P", "-m", __name__, json.dumps([str(stem), settings, reading_version])]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    children: list[subprocess.Popen[bytes]] = []
    try:
        for _ in range(count):  # in a session of its own, a worker does not hear Ctrl-C
            children.append(subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True))
        yield
    finally:
        for child in children:
            child.terminate()
        deadline = time.monotonic() + _EXIT_SECONDS
        for child in children:
            with child:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(max(deadline - time.monotonic(), 0))
                child.kill()


def _main(stem: str, settings: dict, reading_version: int) -> None:
    def watch_parent() -> None:
        os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the files that it has finished are saved
    threading.Thread(target=watch_parent, daemon=True).start()
    try:
        with closing(Worker(Path(stem), Source(**settings), reading_version)) as worker:
            while True:
                worker.work()
    except SystemExit:
        os._exit(0)


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
