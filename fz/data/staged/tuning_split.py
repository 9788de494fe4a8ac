"""Hold out a part of the training split, so that settings can be chosen without reading the validation split.

As in the corpus's own split, a hash of the content or of the group decides, so equal text stays together.
"""

from collections.abc import Iterator
from copy import copy
from pathlib import Path

import numpy as np

from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus, Split
from fz.data.staged.holdout import SPLIT_NAMES, divided, group_keys, write_split
from fz.errors import FzError
from fz.runtime.locks import Lock
from fz.runtime.storage import read_json, write_json

_NUM_BUCKETS = 1 << 16  # by a key's low bits: the corpus's split has used the high ones
_FEWEST_UNITS = 8  # a document is held out whole only if this many of its size would fit


def for_tuning(corpus: Corpus, source: Source) -> Corpus:
    """Return `corpus` with its training split divided anew, and without its validation split."""
    fraction = min(source.validation_fraction, 0.5)
    folder = corpus.folder / f"tuning-{fraction}"
    manifest = folder / "splits.json"
    try:
        if not _is_complete(folder, manifest):
            with Lock(folder / ".lock", f"the split of {corpus.name} for tuning"):
                if not _is_complete(folder, manifest):
                    manifest.unlink(missing_ok=True)
                    write_json(manifest, _write_splits(corpus.train, corpus.train.num_chars * fraction, folder))
    except OSError as error:
        raise FzError(f"Cannot write to {folder}: {error.strerror}. Choose another cache_dir.") from error
    counts, tuned = read_json(manifest, "split for tuning"), copy(corpus)
    tuned.train, tuned.validation = (
        Split(corpus.folder, folder / name, counts[name]["num_chars"], counts[name]["num_documents"])
        for name in SPLIT_NAMES
    )
    tuned.is_tuning = True
    return tuned


def _is_complete(folder: Path, manifest: Path) -> bool:
    return manifest.is_file() and len(list(folder.glob("*.bin"))) == 2 * len(SPLIT_NAMES)


def _write_splits(train: Split, target: float, folder: Path) -> dict[str, dict[str, int]]:
    index = train.index
    largest = target / _FEWEST_UNITS if index.groups is None else np.inf

    def units() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for block in divided(train.parts, index, lambda parts: parts["size"] > largest):
            yield block, (group_keys(block, index) % _NUM_BUCKETS).astype(np.int64)

    sizes = np.zeros(_NUM_BUCKETS, np.int64)
    for block, buckets in units():
        np.add.at(sizes, buckets, block["size"])
    last_held = int(sizes.cumsum().searchsorted(min(target, sizes.sum())))
    splits = {
        "train": (block[buckets > last_held] for block, buckets in units()),
        "validation": (block[buckets <= last_held] for block, buckets in units()),
    }
    return {name: write_split(own, index, folder / name) for name, own in splits.items()}
