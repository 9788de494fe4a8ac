"""Read a source once into the cache, where every later run finds it.

A corpus grows in a hidden folder, its draft, which a job that is killed or meets a bad row leaves for the next.
"""

import ast
import hashlib
import json
import os
import re
import secrets
import shutil
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import asdict, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

from fz.data.sources.context import READING_VERSION, InterruptedReadingError
from fz.data.sources.documents import HUB_LISTING, OpenSource, open_source
from fz.data.sources.listing import local_files
from fz.data.sources.source import DEFAULT_HUB_MAX_CHARS, HUB_DATASETS, Source, hub_dataset
from fz.data.staged.corpus import FORMAT_VERSION, MANIFEST, Corpus
from fz.data.staged.draft import PROGRESS, Draft, Saved, Tally
from fz.data.staged.holdout import write_splits
from fz.data.staged.store import Store
from fz.data.staged.workers import PIECES, StoredFiles, Worker, take_split, worker_processes
from fz.errors import FzError
from fz.runtime.locks import Lock
from fz.runtime.storage import digest, read_json, write_json
from fz.runtime.terminal import Progress, note

_STORE = "corpus"
_LATER_SETTINGS = ("separator", "file_seed")
_LANGUAGE_SAMPLES = 40
_MAX_CHARS = 20_000
_TOP_LEVEL = re.compile(r"^(?=def |class |import |from \S+ import )", re.MULTILINE)
# A word, a number or a JSON object parses as Python too, so a sample must hold a real statement.
_STATEMENTS = (
    ast.FunctionDef,
    ast.AsyncFunctionDef,
    ast.ClassDef,
    ast.Import,
    ast.ImportFrom,
    ast.Assign,
    ast.For,
    ast.While,
    ast.If,
    ast.With,
    ast.Try,
)


def stage(source: Source, *, workers: int = 1, reading_version: int = READING_VERSION) -> Corpus:
    """Return the corpus for `source`, and read it into the cache first if it is new or has changed.

    `workers` processes read its files, together with any other job that wants the same corpus in the same cache.
    """
    if workers < 1:
        raise FzError(f"workers is {workers}. Set it to 1 or more.")
    source = Source(**{field.name: getattr(source, field.name) for field in fields(Source)})
    files = local_files(source)
    try:
        folder = _folder(source, files, reading_version)
        if not _is_complete(folder):
            _Staging(source, files, folder, reading_version).run(workers)
    except OSError as error:
        raise FzError(
            f"Cannot stage {source.source} in {source.cache_root()}: {error.strerror or error}. "
            "Free some space, or choose another place with the cache_dir setting or FZ_CACHE_DIR."
        ) from error
    corpus = Corpus(folder)
    _note_once(folder, *corpus.remarks)
    return corpus


def is_staged(source: Source) -> bool:
    """Tell whether `stage` would find its corpus in the cache. This needs no network."""
    return _is_complete(_folder(source, local_files(source), READING_VERSION))


def stage_as_before(source: Source, fingerprint: str, version: int | None = None, *, workers: int = 1) -> Corpus | None:
    """Return the corpus that a run began on, read by the rules that it began with, or None if the text has changed.

    `version` is that of those rules, if it is known. Version 1 survives only in what release 0.1 left in the cache.
    """
    files = local_files(source)
    for folder in (_folder(source, files, each) for each in range(READING_VERSION, 0, -1)):
        if _is_complete(folder) and (corpus := Corpus(folder)).fingerprint == fingerprint:
            return corpus
    for each in [max(version, 2)] if version else range(READING_VERSION, 1, -1):
        try:
            if (corpus := stage(source, workers=workers, reading_version=each)).fingerprint == fingerprint:
                return corpus
        except FzError:
            if version or each == 2:
                raise
    return None


def find_staged(fingerprint: str, cache_root: Path) -> Corpus | None:
    """Return the cached corpus with this content and split, wherever its source has gone since."""
    for folder in sorted((cache_root / "corpora").glob("[!.]*")):
        with suppress(FzError):
            if (corpus := Corpus(folder)).fingerprint == fingerprint and _is_complete(folder):
                return corpus
    return None


@cache
def _note_once(folder: Path, *remarks: str) -> None:
    for remark in remarks:
        note(remark)


def _label(source: Source) -> str:
    parts = [part for part in Path(source.absolute_source()).parts if not re.search(r"[*?]", part)]
    stem = parts[-1].lstrip(".").partition(".")[0] if parts else ""
    return re.sub(r"[^a-z0-9]+", "-", stem.lower())[:32].strip("-") or "corpus"


def _folder(source: Source, files: list[Path] | None, reading_version: int) -> Path:
    """Return a place in the cache that depends on all that decides the corpus."""
    settings = {field.name: getattr(source, field.name) for field in fields(Source)}
    settings = {name: value for name, value in settings.items() if name not in _LATER_SETTINGS or value is not None}
    settings.update(source=source.absolute_source(), cache_dir=None)
    stamps = hashlib.sha256()
    for path in files or ():
        status = path.stat()
        stamps.update(ascii((str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    layout = asdict(hub_dataset(source)) if files is None else {}
    if source.source == "python-codes":
        layout["is_python"] = True  # as it was when earlier releases named their downloads
    deciding = [FORMAT_VERSION, settings, layout or stamps.hexdigest()]
    has_fixed_column = source.source in HUB_DATASETS  # so an earlier download is still right
    if not has_fixed_column and reading_version > 1:
        deciding.append(reading_version)
    return source.cache_root() / "corpora" / f"{_label(source)}-{digest(deciding)[:16]}"


def _is_complete(folder: Path) -> bool:
    """Check every file's size, since clusters purge old files from scratch space one by one."""
    try:
        sizes = read_json(folder / MANIFEST, "staged corpus")["file_bytes"]
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (FzError, KeyError, OSError):
        return False


class _Staging:
    """The making of the corpus at `target`."""

    def __init__(self, source: Source, files: list[Path] | None, target: Path, reading_version: int) -> None:
        self._source, self._files, self._target, self._reading_version = source, files, target, reading_version
        self._name = _label(source)
        # The lock and the draft outlast the two remedies for a bad row: changing its file, and `skip_broken`.
        family = _folder(replace(source, skip_broken=False), files and [], reading_version)
        self._stem, self._failure = (family.with_name(f".{family.name}.{kind}") for kind in ("draft", "failure"))
        self._lock = Lock(family.with_name(f".{family.name}.lock"), f"the corpus {target.name}")
        self._root = self._stem

    def run(self, workers: int) -> None:
        """Stage it, or help the job that does until that has ended."""
        earlier_failure, team = self._last_failure(), (self._stem, self._source, self._reading_version)
        num_others = min(workers, len(self._files) if self._files else workers) - 1
        with worker_processes(num_others, *team), closing(Worker(*team)) as worker:
            if not self._lock.acquire(wait=False):
                note(f"Helping another process that is staging {self._name}")
                while not _is_complete(self._target) and not self._lock.acquire(wait=False):
                    worker.work()
            try:
                if _is_complete(self._target):
                    return
                if (failure := self._last_failure()) != earlier_failure and failure[:1] == [self._target.name]:
                    raise FzError(failure[1])  # or each of a job's processes would find that out in its turn
                self._stage()
            finally:
                self._lock.release()

    def _last_failure(self) -> list[str]:
        with suppress(OSError, ValueError):
            return list(json.loads(self._failure.read_bytes()))
        return []

    def _stage(self) -> None:
        self._take_over_draft()
        try:
            self._publish(self._write_corpus())
        except BaseException as error:
            with suppress(OSError):
                self._leave_draft(error)
            raise

    def _take_over_draft(self) -> None:
        drafts = self._stem.parent.glob(f"{self._stem.name}*")
        # Under a new name, the draft is out of the reach of a suspended job that has lost the lock.
        self._root = self._new_name()
        for earlier in sorted(drafts, key=lambda draft: (draft / _STORE).exists()):
            shutil.rmtree(self._root, ignore_errors=True)
            earlier.rename(self._root)
        for name in (_STORE, PIECES):
            (self._root / name).mkdir(parents=True, exist_ok=True)
        (self._root / _STORE / MANIFEST).unlink(missing_ok=True)

    def _new_name(self) -> Path:
        return self._stem.with_name(f"{self._stem.name}-{secrets.token_hex(4)}")

    def _leave_draft(self, error: BaseException) -> None:
        """Keep the draft if a later job can use any of it."""
        saved = Saved.read(self._root / _STORE)
        is_fault_of_source = isinstance(error, FzError) and not isinstance(error, InterruptedReadingError)
        if is_fault_of_source:
            (self._root / HUB_LISTING).unlink(missing_ok=True)  # a later revision may mend it
        has_finished_text = saved and Tally(**saved.values["tally"]).file_start[0]
        if not (has_finished_text or (saved and not is_fault_of_source) or any((self._root / PIECES).iterdir())):
            self._discard_draft()
        if isinstance(error, FzError):
            self._failure.write_text(json.dumps([self._target.name, str(error), self._root.name]))

    def _discard_draft(self) -> None:
        shutil.rmtree(self._root.rename(self._new_name()), ignore_errors=True)  # where no worker adds to it

    def _write_corpus(self) -> dict[str, Any]:
        """Write the text and its splits into the draft, and return their manifest."""
        source, folder = self._source, self._root / _STORE
        with open_source(source, self._files, self._root, self._reading_version) as opened:
            draft = self._take_files(opened)
        writer, tally, ledger = draft.writer, draft.tally, opened.context.ledger
        has_own_validation = 0 < tally.earlier_documents < writer.num_documents
        splits = write_splits(
            folder, source.validation_fraction, tally.earlier_documents if has_own_validation else None
        )
        return {
            "format_version": FORMAT_VERSION,
            "reading_version": self._reading_version,
            "name": self._name,
            "source": source.absolute_source(),
            "fingerprint": digest([writer.content_hash.hexdigest(), splits, tally.cut_rows]),
            "is_python": 2 * tally.python_chars > writer.num_chars or is_mostly_python(_samples(Store(folder))),
            "num_documents": writer.num_documents,
            "has_own_validation": has_own_validation,
            "is_capped": tally.is_capped,
            "cut_rows": tally.cut_rows,
            "shapes": ledger.shapes,
            "remarks": [*ledger.remarks(), *_cap_remarks(opened, tally)],
            **splits,
        }

    def _take_files(self, opened: OpenSource) -> Draft:
        source, root = self._source, self._root
        if self._files is None and source.max_chars is None and source.max_documents is None:
            source = replace(source, max_chars=DEFAULT_HUB_MAX_CHARS)
        plan = digest([self._target.name, [[file.key for file in side] for side in opened.sides]])
        with Draft(root / _STORE, source, plan, self._progress_on(plan), self._lock.check) as draft:
            tally, num_chars = draft.tally, draft.writer.num_chars
            if num_chars:
                note(f"Going on with {self._name} after the {num_chars:,} characters that an earlier job staged")
            if self._files is None:
                from fz.data.sources.hub import check_cost

                check_cost(hub_dataset(source), opened.entries, source.max_chars, num_chars, root)
            rest = [file for side in opened.sides[tally.side :] for file in side][tally.file :]
            corpora = filter(_is_complete, sorted(self._target.parent.glob(f"{self._name}-{'?' * 16}")))
            stored = StoredFiles(root, rest, corpora, skip_broken=source.skip_broken)
            if num_stored := sum(file in stored for file in rest):
                note(f"The cache has the text of {num_stored:,} of the {len(rest):,} files still to stage")
            with Progress(f"Staging {self._name}", self._source.max_chars, "characters", done=num_chars) as progress:
                draft.on_text, draft.on_save = progress.update, stored.delete_used_pieces
                for files in opened.sides[tally.side :]:
                    take_split(root, draft, files, stored, source)
                opened.context.ledger.add(draft.ledger)
                if not draft.writer.num_documents:
                    reasons = "".join(f"{remark}. " for remark in opened.context.ledger.remarks())
                    raise FzError(f"{source.source} is empty: it holds no text. {reasons}Give a source with text.")
        return draft

    def _progress_on(self, plan: str) -> Saved | None:
        """Return where to go on from. What was staged from other files or with other settings becomes a piece."""
        folder = self._root / _STORE
        saved = Saved.read(folder)
        if saved and saved.values["plan"] != plan:
            folder.rename(self._root / PIECES / secrets.token_hex(4))
            folder.mkdir()
        elif saved and not saved.store.is_intact(folder):
            note("What an earlier job staged is damaged, so staging starts again")
            (folder / PROGRESS).unlink()
        else:
            return saved
        return None

    def _publish(self, manifest: dict[str, Any]) -> None:
        """Make the draft the corpus, once all of it is on the disk."""
        folder = self._root / _STORE
        paths = sorted(folder.glob("[!.]*"))
        for path in paths:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        self._lock.check()
        write_json(folder / MANIFEST, manifest | {"file_bytes": {path.name: path.stat().st_size for path in paths}})
        shutil.rmtree(self._target, ignore_errors=True)
        folder.rename(self._target)
        for leftover in [self._failure, *self._target.glob(f"{PROGRESS}*")]:
            leftover.unlink(missing_ok=True)
        self._discard_draft()


def _cap_remarks(opened: OpenSource, tally: Tally) -> Iterator[str]:
    num_files = len(opened.sides[0])
    if tally.capped_at_file is None or tally.capped_at_file == num_files:
        return
    taken = f"The cap took text from only {tally.capped_at_file:,} of {num_files:,} files"
    if opened.context.source.file_seed is None:
        yield f"{taken}, the first ones, which may be one crawl or one project. Set file_seed to draw them at random."
    else:
        yield f"{taken}, drawn by file_seed."


def _samples(store: Store) -> Iterator[str]:
    step = max(len(store.segments) // _LANGUAGE_SAMPLES, 1)
    return map(store.text, range(0, len(store.segments), step))


def is_mostly_python(samples: Iterable[str]) -> bool:
    """Tell whether more than half of the samples are Python, whole or cut out of a longer file."""
    votes = [_is_python(sample[:_MAX_CHARS]) for sample in samples]
    return 2 * sum(votes) > len(votes)


def _is_python(text: str) -> bool:
    if _parses(text):
        return True
    return 2 * sum(len(block) for block in _TOP_LEVEL.split(text) if _parses(block)) > len(text)


def _parses(text: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(textwrap.dedent(text)).body
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        return False
    return any(
        isinstance(node, _STATEMENTS) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Call))
        for node in body
    )
