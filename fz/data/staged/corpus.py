"""Read a staged corpus."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fz.data.staged.index import NUMBER, RANGE, Index, open_table, records
from fz.data.staged.segments import shorten
from fz.runtime.storage import read_json

MANIFEST = "corpus.json"
_CLUSTER_BITS = 40  # of a group's hash, so that a float holds it


class Split:
    """The training or the validation text of a corpus, or all of it. It pickles as a path.

    It is made of parts: whole documents, or their stretches between text that is in the other split. Each counts as
    one of its `num_documents`. `tables` is the stem of its tables, and None for all documents in source order.
    """

    def __init__(self, folder: Path, tables: Path | None, num_chars: int, num_documents: int) -> None:
        self._folder, self._tables = folder, tables
        self.num_chars, self.num_documents = num_chars, num_documents

    def __reduce__(self) -> tuple[Any, ...]:
        return Split, (self._folder, self._tables, self.num_chars, self.num_documents)

    @cached_property
    def index(self) -> Index:
        """The index of the whole corpus."""
        return Index(self._folder, read_json(self._folder / MANIFEST, "staged corpus")["files"])

    @cached_property
    def parts(self) -> np.ndarray:
        """A `RANGE` for each part, in source order."""
        return open_table(self._tables.with_suffix(".parts.bin"), RANGE) if self._tables else self.index.documents

    def order(self) -> Iterator[int]:
        """Yield the indices of the parts; of a split, in a fixed pseudo-random order."""
        if self._tables is None:
            return iter(range(self.num_documents))
        return records(open_table(self._tables.with_suffix(".order.bin"), NUMBER))

    def documents(self, max_chars: int | None = None) -> Iterator[str]:
        """Yield documents in that order, so that any prefix is a fair sample. A cap cuts the last at a line end."""
        room = self.num_chars if max_chars is None else max(max_chars, 1)
        for position, part in enumerate(self.order()):
            text = self.read_part(part, 0, room + 1)
            if len(text) > room:
                text = shorten(text, room)
                if position == 0 or (text.endswith("\n") and not text.isspace()):
                    yield text
                return
            yield text
            room -= len(text)

    def part_chars(self, part: int) -> int:
        """Return the length of a part's raw text."""
        return self.parts.item(part)[-1]

    def read_part(self, part: int, start: int, stop: int) -> str:
        """Return a slice of a part's text, reading only the segments that hold it."""
        (_, first, count, _, num_chars), index = self.parts.item(part), self.index
        if count == 1 or start >= (stop := min(stop, num_chars)):
            return index.text(first)[start:stop]
        origin = index.offsets.item(first)
        low = bisect_right(index.offsets, origin + start, first, first + count) - 1
        high = bisect_right(index.offsets, origin + stop - 1, low, first + count)
        skipped = index.offsets.item(low) - origin
        return "".join(map(index.text, range(low, high)))[start - skipped : stop - skipped]

    def locate_part(self, part: int) -> tuple[int, int]:
        """Return the index of a part's document in the corpus, and the character at which the part begins there."""
        index, first = self.index, int(self.parts["first"][part])
        document = index.document_of(first)
        return document, int(index.offsets[first] - index.offsets[index.documents["first"][document]])

    def group_of(self, document: int) -> int | None:
        """Return a number for a document's group, if the source has groups."""
        return None if self.index.groups is None else int(self.index.groups[document]) % (1 << _CLUSTER_BITS)


class Corpus:
    """Raw text in the cache, divided into `train` and `validation`.

    Attributes:
        folder: Where its index is.
        cache: The folder of all that fz caches.
        name: A short label that is safe in a folder name.
        fingerprint: A hash of the content and the split, the same on every machine.
        is_python: Whether the text is Python source code.
        num_documents: Whole documents, over both splits.
        num_groups: The groups in each split, if the source has groups.
        num_bytes: What it takes in the cache.
        has_own_validation: Whether the split is the source's own.
        is_test: Whether the source has nothing but a test split.
        is_capped: Whether reading stopped at a cap.
        is_tuning: Whether `validation` is a part of the training split, held out for choosing settings.
        whole: Both splits as one.
        remarks: What was skipped while reading, one line for each kind.
        shapes: How many files were read in each way, such as "the column 'body'".
    """

    def __init__(self, folder: Path) -> None:
        manifest = read_json(folder / MANIFEST, "staged corpus")
        self.folder, self.cache = folder, folder.parents[2]
        self.name: str = manifest["name"]
        self.fingerprint: str = manifest["fingerprint"]
        self.is_python: bool = manifest["is_python"]
        self.num_documents: int = manifest["num_documents"]
        self.num_groups: list[int] = manifest["num_groups"]
        self.num_bytes: int = sum(manifest["file_bytes"].values())
        self.has_own_validation: bool = manifest["has_own_validation"]
        self.is_test: bool = manifest["is_test"]
        self.is_capped: bool = manifest["is_capped"]
        self.remarks: list[str] = manifest["remarks"]
        self.shapes: dict[str, int] = manifest["shapes"]
        self.train, self.validation = (
            Split(folder, folder / name, manifest[name]["num_chars"], manifest[name]["num_documents"])
            for name in ("train", "validation")
        )
        self.is_tuning = False
        self.whole = Split(folder, None, self.train.num_chars + self.validation.num_chars, self.num_documents)

    def documents(self) -> Iterator[str]:
        """Yield every document of both splits, whole, in source order."""
        return self.whole.documents()
