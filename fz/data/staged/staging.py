"""Read a source once into the cache, where every later run finds it."""

import hashlib
import os
import re
import shutil
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import asdict, fields
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

from fz.data.sources.hub import hub_dataset, read_hub
from fz.data.sources.listing import list_files, own_splits
from fz.data.sources.local import read_files
from fz.data.sources.named import DEFAULT_HUB_MAX_CHARS, PYTHON_STDLIB
from fz.data.sources.reading import Document, Ledger
from fz.data.sources.source import Source
from fz.data.staged.corpus import FORMAT_VERSION, MANIFEST, Corpus
from fz.data.staged.holdout import write_splits
from fz.data.staged.language import is_mostly_python
from fz.data.staged.segments import cut_segments, shorten
from fz.data.staged.store import Store, StoreWriter
from fz.errors import FzError
from fz.locking import Lock
from fz.storage import digest, read_json, write_json
from fz.terminal import Progress, note

_Documents = Generator[Document, None, None]
_LANGUAGE_SAMPLES = 40
_MAX_BLANK_SEGMENTS = 1_000


def stage(source: Source) -> Corpus:
    """Return the corpus for `source`, and read it into the cache first if it is new or has changed."""
    files = list_files(source) if source.is_local() or source.source == PYTHON_STDLIB else None
    if files is not None and source.subset is not None:
        raise FzError(f"subset applies to hub datasets only, not to {source.source}. Leave it out.")
    name = _label(source)
    try:
        folder = source.cache_root() / "corpora" / f"{name}-{_cache_key(source, files)}"
        if not _is_complete(folder):
            with Lock(folder.with_name(f".{folder.name}.lock"), f"the corpus {folder.name}"):
                if not _is_complete(folder):
                    _stage_atomically(source, files, name, folder)
    except OSError as error:
        raise FzError(
            f"Cannot stage {source.source} in {source.cache_root()}: {error.strerror or error}. "
            "Free some space, or choose another place with the cache_dir setting or FZ_CACHE_DIR."
        ) from error
    corpus = Corpus(folder)
    _note_once(folder, *corpus.remarks)
    return corpus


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


def _cache_key(source: Source, files: list[Path] | None) -> str:
    settings = {field.name: getattr(source, field.name) for field in fields(Source)}
    settings.update(source=source.absolute_source(), cache_dir=None)
    stamps = hashlib.sha256()
    for path in files or ():
        status = path.stat()
        stamps.update(ascii((str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    origin = asdict(hub_dataset(source)) if files is None else stamps.hexdigest()
    return digest([FORMAT_VERSION, settings, origin])[:16]


def _is_complete(folder: Path) -> bool:
    """Check every file's size, since clusters purge old files from scratch space one by one."""
    try:
        sizes = read_json(folder / MANIFEST, "staged corpus")["file_bytes"]
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (FzError, KeyError, OSError):
        return False


def _stage_atomically(source: Source, files: list[Path] | None, name: str, folder: Path) -> None:
    draft = folder.with_name(f".{folder.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)  # left by a job that was killed
    draft.mkdir()
    try:
        manifest = _write_corpus(source, files, name, draft)
        manifest["file_bytes"] = {path.name: path.stat().st_size for path in sorted(draft.iterdir())}
        for file_name in manifest["file_bytes"]:
            with (draft / file_name).open("rb+") as file:
                os.fsync(file.fileno())
        write_json(draft / MANIFEST, manifest)
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_corpus(source: Source, files: list[Path] | None, name: str, folder: Path) -> dict[str, Any]:
    ledger = Ledger(source.skip_broken)
    train, validation = _open(source, files, ledger)
    max_chars = source.max_chars
    if files is None and max_chars is None and source.max_documents is None:
        max_chars = DEFAULT_HUB_MAX_CHARS
    with Progress(f"Staging {name}", source.max_chars, "characters") as progress:
        with StoreWriter(folder) as writer:
            intake = _Intake(writer, ledger, progress, source.max_documents, max_chars)
            intake.take(train)
            num_train = writer.num_documents
            intake.take(validation)
        if not writer.num_documents:
            reasons = "".join(f"{remark}. " for remark in ledger.remarks())
            raise FzError(f"{source.source} is empty: it holds no text. {reasons}Give a source with text.")
        has_own_validation = 0 < num_train < writer.num_documents
        splits = write_splits(folder, source.validation_fraction, num_train if has_own_validation else None)
    return {
        "format_version": FORMAT_VERSION,
        "name": name,
        "source": source.absolute_source(),
        "fingerprint": digest([writer.content_hash.hexdigest(), splits, intake.cut_rows]),
        "is_python": (files is None and hub_dataset(source).is_python)
        or 2 * intake.python_chars > writer.num_chars
        or is_mostly_python(_samples(Store(folder))),
        "num_documents": writer.num_documents,
        "has_own_validation": has_own_validation,
        "is_capped": intake.is_capped,
        "cut_rows": intake.cut_rows,
        "remarks": ledger.remarks(),
        **splits,
    }


def _open(source: Source, files: list[Path] | None, ledger: Ledger) -> tuple[_Documents, _Documents]:
    """Return the documents to train on, and those of the source's own validation split."""
    if files is None:
        dataset = hub_dataset(source)
        return read_hub(dataset, "train", ledger), read_hub(dataset, "validation", ledger)
    splits = own_splits(files) or {"train": files, "validation": []}
    for path in sorted(set(files) - {*splits["train"], *splits["validation"]}):
        ledger.count("Skipped files outside the train and validation splits", path)
    return read_files(splits["train"], source, ledger), read_files(splits["validation"], source, ledger)


def _samples(store: Store) -> Iterator[str]:
    step = max(len(store.segments) // _LANGUAGE_SAMPLES, 1)
    return map(store.text, range(0, len(store.segments), step))


class _Intake:
    """Pass documents to the store, without the blank ones and up to the caps."""

    def __init__(
        self, writer: StoreWriter, ledger: Ledger, progress: Progress, max_documents: int | None, max_chars: int | None
    ) -> None:
        self._writer, self._ledger, self._progress = writer, ledger, progress
        self._max_documents, self._max_chars = max_documents or float("inf"), max_chars or 1 << 62
        self._room = 0
        self._was_cut = False
        self.python_chars = 0
        self.is_capped = False
        self.cut_rows: list[int] = []

    def take(self, documents: _Documents) -> None:
        """Store one split. The caps apply to each split by itself."""
        self._room, first = self._max_chars, self._writer.num_documents
        with closing(documents):
            for document in documents:
                before = self._writer.num_chars
                self._was_cut = False
                self._writer.add_document(self._segments(document))
                if self._was_cut:
                    self.cut_rows.append(self._writer.num_segments - 1)
                self.python_chars += document.is_python_file * (self._writer.num_chars - before)
                if not self._room or self._writer.num_documents - first >= self._max_documents:
                    self.is_capped = True
                    return

    def _segments(self, document: Document) -> Iterator[str]:
        segments = cut_segments(document.chunks)
        opening = []
        for segment in islice(segments, _MAX_BLANK_SEGMENTS):
            opening.append(segment)
            if not segment.isspace():
                break
        else:
            if len(opening) < _MAX_BLANK_SEGMENTS:
                self._ledger.count("Skipped empty documents")
                return
        segments = chain(opening, segments)
        for segment in segments:
            kept = shorten(segment, self._room)
            self._room = self._room - len(kept) if kept == segment else 0
            self._progress.advance(len(kept))
            yield kept
            if not self._room:
                self._was_cut = kept != segment or next(segments, None) is not None
                return
