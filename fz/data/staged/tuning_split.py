"""Hold out a part of the training split, so that settings can be chosen without reading the validation split.

As in the corpus's own split, a hash of the content decides, so equal text goes to one side.
"""

from collections.abc import Iterator
from copy import copy
from pathlib import Path

import numpy as np

from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus, Split
from fz.data.staged.holdout import divided, write_split
from fz.data.staged.store import Store
from fz.errors import FzError
from fz.runtime.locks import Lock
from fz.runtime.storage import digest, read_json, write_json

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
            with Lock(folder / ".lock", f"the split of {corpus.name} for tuning"):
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

    def units() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for block in divided(corpus.train.parts, store, lambda parts: parts["size"] > largest):
            yield block, (block["key"] % _NUM_BUCKETS).astype(np.int64)

    sizes = np.zeros(_NUM_BUCKETS, np.int64)
    for block, buckets in units():
        np.add.at(sizes, buckets, block["size"])
    last_held = int(sizes.cumsum().searchsorted(min(target, sizes.sum())))
    sides = {
        "train": (block[buckets > last_held] for block, buckets in units()),
        "validation": (block[buckets <= last_held] for block, buckets in units()),
    }
    return {side: write_split(of_side, store, folder / side) for side, of_side in sides.items()}
