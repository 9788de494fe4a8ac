"""Hold out a part of the training split, so that settings can be chosen without reading the validation split.

As in the corpus's own split, a hash of the content decides, so equal text goes to one side.
"""

from collections.abc import Iterator
from copy import copy
from pathlib import Path

import numpy as np
from filelock import FileLock

from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus, Split
from fz.data.staged.store import Store
from fz.data.staged.tables import INDEX, SPAN, TableWriter, open_table, records, write_key_order
from fz.errors import FzError
from fz.storage import digest, read_json, write_json

_FORMAT_VERSION = 1
_NUM_BUCKETS = 1 << 16  # by a key's low bits: the corpus's split has used the high ones
_FEWEST_UNITS = 8  # a document is held out whole only if this many of its size would fit
_SIDES = ("train", "validation")


def for_tuning(corpus: Corpus, source: Source) -> Corpus:
    """Return `corpus` with its training split divided anew, and without its validation split."""
    fraction = min(source.validation_fraction, 0.5)
    folder = source.cache_root() / "tuning" / digest([corpus.fingerprint, fraction, _FORMAT_VERSION])[:24]
    manifest = folder / "splits.json"
    try:
        if not _is_complete(folder, manifest):
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / ".lock"):
                if not _is_complete(folder, manifest):
                    manifest.unlink(missing_ok=True)
                    write_json(manifest, _write_splits(corpus, corpus.train.num_chars * fraction, folder))
    except OSError as error:
        raise FzError(f"Cannot write to {folder}: {error.strerror}. Choose another cache_dir.") from error
    counts = read_json(manifest, "split for tuning")
    tuned = copy(corpus)
    for side in _SIDES:
        num_chars, num_documents = counts[side]
        setattr(tuned, side, Split(corpus.folder, folder / side, num_chars, num_documents, cut_rows=[]))
    tuned.is_tuning = True
    return tuned


def _is_complete(folder: Path, manifest: Path) -> bool:
    return manifest.is_file() and len(list(folder.glob("*.bin"))) == 3 * len(_SIDES)


def _write_splits(corpus: Corpus, target: float, folder: Path) -> dict[str, tuple[int, int]]:
    store, largest = Store(corpus.folder), target / _FEWEST_UNITS
    sizes = np.zeros(_NUM_BUCKETS, np.int64)
    for part in records(corpus.train.parts):
        for key, _, _, size in _units(part, store, largest):
            sizes[key % _NUM_BUCKETS] += size
    last_held = int(sizes.cumsum().searchsorted(min(target, sizes.sum())))

    def parts_of(side: str) -> Iterator[tuple[int, int, int, int]]:
        for part in records(corpus.train.parts):
            joined = None
            for key, first, count, size in _units(part, store, largest):
                if (key % _NUM_BUCKETS <= last_held) == (side == "validation"):
                    joined = (*joined[:2], joined[2] + count, joined[3] + size) if joined else (key, first, count, size)
                elif joined:
                    yield joined
                    joined = None
            if joined:
                yield joined

    return {side: _write_split(parts_of(side), store, folder / side) for side in _SIDES}


def _units(part: tuple[int, int, int, int], store: Store, largest: float) -> Iterator[tuple[int, int, int, int]]:
    _, first, count, size = part
    if size <= largest:
        yield part
        return
    for row, (key, _, segment_size, _) in enumerate(records(store.segments[first : first + count]), first):
        yield key, row, 1, segment_size


def _write_split(parts: Iterator[tuple[int, int, int, int]], store: Store, tables: Path) -> tuple[int, int]:
    """Write the tables that a `Split` reads, and return its characters and documents."""
    parts_path, num_chars = tables.with_suffix(".parts.bin"), 0
    with TableWriter(tables.with_suffix(".rows.bin"), INDEX) as rows, TableWriter(parts_path, SPAN) as spans:
        for key, first, count, size in parts:
            spans.append((key, first, count, size))
            num_chars += int(store.segments["chars"][first : first + count].sum())
            for row in range(first, first + count):
                rows.append(row)
    written = open_table(parts_path, SPAN)
    write_key_order(written, tables.with_suffix(".order.bin"))
    return num_chars, len(written)
