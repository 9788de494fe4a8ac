"""Read a source once into the cache, where every later run finds it.

A source has one folder there. It holds an Arrow file for each of the source's files, and an index for each way in
which they were capped and split.
"""

import hashlib
import math
import multiprocessing
import os
import re
import secrets
import shutil
import signal
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any

from fz.data.sources.context import READING_VERSION, InterruptedReadingError
from fz.data.sources.documents import HUB_LISTING, OpenSource, open_source
from fz.data.sources.listing import local_files
from fz.data.sources.source import DEFAULT_HUB_MAX_CHARS, HUB_DATASETS, Source, hub_dataset
from fz.data.staged.corpus import MANIFEST, Corpus
from fz.data.staged.holdout import count_groups, write_splits
from fz.data.staged.index import Index, IndexWriter
from fz.data.staged.python_code import is_mostly_python
from fz.data.staged.reading import Reader
from fz.data.staged.text_files import Room
from fz.errors import FzError
from fz.runtime.child_process import end_with_parent
from fz.runtime.locks import Lock
from fz.runtime.storage import digest, read_json, write_json
from fz.runtime.terminal import Progress, note


def stage(source: Source, *, workers: int = 1) -> Corpus:
    """Return the corpus for `source`, and read it into the cache first if it is new or has changed.

    `workers` processes read its files, together with any other job that wants the same corpus in the same cache.
    """
    if workers < 1:
        raise FzError(f"workers is {workers}. Set it to 1 or more.")
    source = Source(**{field.name: getattr(source, field.name) for field in fields(Source)})
    paths = local_files(source)
    try:
        if not _is_complete(folder := _folder(source, paths)):
            folder.parent.mkdir(parents=True, exist_ok=True)
            _stage(source, paths, folder, workers)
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
    return _is_complete(_folder(source, local_files(source)))


def find_staged(fingerprint: str, cache_root: Path) -> Corpus | None:
    """Return the cached corpus with this content and split, wherever its source has gone since."""
    for manifest in sorted(cache_root.glob(f"corpora/*/[!.]*/{MANIFEST}")):
        with suppress(FzError, KeyError):
            if (corpus := Corpus(manifest.parent)).fingerprint == fingerprint and _is_complete(corpus.folder):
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


def _folder(source: Source, paths: list[Path] | None) -> Path:
    """Return the place of the index, which depends on all that decides the corpus."""
    location, stamps = source.absolute_source(), hashlib.sha256()
    for path in paths or ():
        status = path.stat()
        stamps.update(ascii((str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    settings = asdict(source) | {"source": location, "cache_dir": None}
    deciding = [READING_VERSION, settings, stamps.hexdigest() if paths else asdict(hub_dataset(source))]
    own = f"{_label(source)}-{digest([location, source.subset])[:12]}"
    return source.cache_root() / "corpora" / own / digest(deciding)[:16]


def _is_complete(folder: Path) -> bool:
    """Check every file's size, since clusters purge old files from scratch space one by one."""
    try:
        sizes = read_json(folder / MANIFEST, "staged corpus")["file_bytes"]
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (FzError, KeyError, OSError):
        return False


def _stage(source: Source, paths: list[Path] | None, folder: Path, workers: int) -> None:
    """Help to read the files, and write the index unless another job does."""
    lock, listing = (
        Lock(folder.parent / "locks" / folder.name, f"the corpus {_label(source)}"),
        folder.parent / HUB_LISTING,
    )
    with ExitStack() as stack:
        try:
            opened = stack.enter_context(open_source(source, paths, folder.parent))
            if paths is None:
                _check_cost(source, opened, folder.parent)
            if count := min(workers, sum(map(len, opened.splits)) or 1) - 1:
                pool = stack.enter_context(multiprocessing.Pool(count, _start_worker))
                pool.starmap_async(_work, [(source, paths, folder.parent)] * count, chunksize=1)
            stack.callback(lock.release)
            if not lock.acquire(wait=False):
                note(f"Helping another process that is staging {_label(source)}")
                _help(source, opened, folder.parent)
                lock.acquire(wait=True)
            if not _is_complete(folder):
                _publish(source, opened, folder)
        except FzError as error:
            if not isinstance(error, InterruptedReadingError):  # a later revision may mend it
                listing.unlink(missing_ok=True)
            raise
    listing.unlink(missing_ok=True)


def _cap(source: Source, *, is_hub: bool) -> Room:
    """Return the cap, which applies to each split by itself."""
    default = DEFAULT_HUB_MAX_CHARS if is_hub and not source.max_documents else math.inf
    return Room(source.max_chars or default, source.max_documents or math.inf)


def _check_cost(source: Source, opened: OpenSource, folder: Path) -> None:
    from fz.data.sources.hub import check_cost

    reader, cap = Reader(folder, skip_broken=source.skip_broken), _cap(source, is_hub=True)
    stored = filter(None, (reader.stored(file, cap) for files in opened.splits for file in files))
    check_cost(hub_dataset(source), opened.entries, cap.chars, sum(file.num_chars for file in stored), folder)


def _help(source: Source, opened: OpenSource, folder: Path) -> None:
    for files in opened.splits:
        deque(Reader(folder, skip_broken=source.skip_broken).in_order(files, _cap(source, is_hub=opened.is_hub)), 0)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that it removes what it has half written
    end_with_parent()


def _work(source: Source, paths: list[Path] | None, folder: Path) -> None:
    """Nobody asks for the result: the first process meets any error itself, in its turn."""
    with open_source(source, paths, folder) as opened:
        _help(source, opened, folder)


def _publish(source: Source, opened: OpenSource, folder: Path) -> None:
    """Write the index, which appears whole or not at all."""
    for leftover in folder.parent.glob(f".{folder.name}.*"):
        shutil.rmtree(leftover, ignore_errors=True)
    partial = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}")
    partial.mkdir()
    try:
        manifest = _write_index(source, opened, partial)
        names = [path.name for path in partial.iterdir()]
        for name in names:
            with (partial / name).open("rb+") as file:
                os.fsync(file.fileno())
        names += [f"../{name}" for name in manifest["files"]]
        write_json(
            partial / MANIFEST,
            manifest | {"file_bytes": {name: (partial / name).stat().st_size for name in sorted(names)}},
        )
        shutil.rmtree(folder, ignore_errors=True)
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _write_index(source: Source, opened: OpenSource, folder: Path) -> dict[str, Any]:
    """Store the files, write the tables of the corpus and of its splits into `folder`, and return their manifest."""
    writer, tally = IndexWriter(folder, is_grouped=bool(source.group)), opened.context.tally
    num_training, num_files, is_capped = 0, 0, False
    with Progress(f"Staging {_label(source)}", source.max_chars, "characters") as progress:

        def on_text(num_chars: int) -> None:
            progress.update(writer.num_chars + num_chars)

        reader = Reader(folder.parent, skip_broken=source.skip_broken, on_text=on_text)
        for files in opened.splits:
            num_training, num_files = writer.num_documents, tally.num_files
            for stored in reader.in_order(files, _cap(source, is_hub=opened.is_hub)):
                writer.add(stored)
                tally.add(stored.tally)
                is_capped |= stored.is_capped
                on_text(0)
        if not writer.num_documents:
            reasons = "".join(f"{remark}. " for remark in tally.remarks())
            raise FzError(f"{source.source} is empty: it holds no text. {reasons}Give a source with text.")
    opened.refuse_unused()
    index, has_own_validation = Index(folder, writer.files), 0 < num_training < writer.num_documents
    splits = write_splits(index, folder, source.validation_fraction, num_training if has_own_validation else None)
    num_groups = count_groups(index, folder, source)
    is_python = 2 * writer.python_chars > writer.num_chars or is_mostly_python(index)
    groups = [] if index.groups is None else [hashlib.sha256(index.groups.data).hexdigest()]
    return {
        "name": _label(source),
        "fingerprint": digest([writer.content_hash.hexdigest(), splits, writer.cut_rows, *groups]),
        "is_python": HUB_DATASETS[source.source].is_python if source.source in HUB_DATASETS else is_python,
        "num_documents": writer.num_documents,
        "num_groups": num_groups,
        "has_own_validation": has_own_validation,
        "is_test": opened.entries.is_test,
        "is_capped": is_capped,
        "shapes": tally.shapes,
        "remarks": [*tally.remarks(), *_remarks(source, num_files, len(opened.entries.train), has_own_validation)],
        "files": writer.files,
        **splits,
    }


def _remarks(source: Source, num_read: int, num_files: int, has_own_validation: bool) -> Iterator[str]:
    if has_own_validation and source.validation_fraction != Source.validation_fraction:
        yield "The source has its own validation split, so validation_fraction sizes only a split for tuning."
    if num_read < num_files:
        taken = f"The cap took text from only {num_read:,} of {num_files:,} files"
        first = "the first ones, which may be one crawl or one project. Set file_seed to draw them at random"
        yield f"{taken}, {first if source.file_seed is None else 'drawn by file_seed'}."
