"""Read a staged corpus."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fz.data.sources.source import HUB_DATASETS
from fz.data.staged.segments import shorten
from fz.data.staged.store import Store
from fz.data.staged.tables import INDEX, RANGE, open_table, records
from fz.runtime.storage import check_version, read_json

FORMAT_VERSION = 1
MANIFEST = "corpus.json"
_GROUP = 256
_GROUPS_AT_ONCE = 256


class RunningTotal:
    """The cumulative sum of `count` amounts, which `read` returns by the slice. It keeps one sum in 256.

    Attributes:
        total: The sum of all amounts.
    """

    def __init__(self, read: Callable[[slice], np.ndarray], count: int) -> None:
        self._read = read
        sums = [np.zeros(1, np.int64)]
        for start in range(0, count, _GROUP * _GROUPS_AT_ONCE):
            amounts = read(slice(start, start + _GROUP * _GROUPS_AT_ONCE))
            sums.append(np.add.reduceat(amounts, np.arange(0, len(amounts), _GROUP), dtype=np.int64))
        self._before_group = np.concatenate(sums).cumsum()
        self.total = int(self._before_group[-1])

    def before(self, index: int) -> int:
        """Return the sum of the amounts before entry `index`."""
        group = index // _GROUP
        return int(self._before_group[group]) + int(self._read(slice(group * _GROUP, index)).sum())

    def locate(self, position: int) -> tuple[int, int]:
        """Return the entry that holds `position`, which is below the total, and how far into that entry it is."""
        group = int(self._before_group.searchsorted(position, "right")) - 1
        position -= int(self._before_group[group])
        amounts = self._read(slice(group * _GROUP, (group + 1) * _GROUP))
        ends = amounts.cumsum(dtype=np.int64)
        entry = int(ends.searchsorted(position, "right"))
        return group * _GROUP + entry, position - int(ends[entry]) + int(amounts[entry])


class Split:
    """One side of a corpus. It pickles as a path, and maps its files when first read.

    It is made of parts: whole documents, or their stretches between text that is on the other side.

    Attributes:
        num_chars: Characters of raw text.
        num_documents: Documents. Each contiguous part of a divided document counts as one.
    """

    def __init__(self, folder: Path, tables: Path, num_chars: int, num_documents: int, cut_rows: list[int]) -> None:
        self._folder, self._tables = folder, tables  # the text, and the stem of this side's tables
        self._cut_rows = cut_rows  # where a cap, not the document, made the end
        self.num_chars, self.num_documents = num_chars, num_documents

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._folder, self._tables, self.num_chars, self.num_documents, self._cut_rows)

    def __len__(self) -> int:
        """Return the number of segments."""
        return len(self._rows)

    def segment(self, index: int) -> tuple[str, bool]:
        """Return a segment's text, and whether its document truly ends there."""
        row = int(self._rows[index])
        return self._store.text(row), bool(self._store.segments["last"][row]) and row not in self._cut_rows

    def documents(self, max_chars: int | None = None) -> Iterator[str]:
        """Yield documents in a fixed pseudo-random order, so that any prefix is a fair sample.

        With `max_chars`, the last one is cut at a line end to fit.
        """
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

    @cached_property
    def parts(self) -> np.ndarray:
        """A `RANGE` for each part, in source order."""
        return self._table("parts", RANGE)

    def order(self) -> Iterator[int]:
        """Yield the indices of the parts in a fixed pseudo-random order."""
        return records(self._table("order", INDEX))

    def part_chars(self, part: int) -> int:
        """Return the length of a part's raw text."""
        _, first, count, _ = self.parts[part].item()
        if count == 1:
            return int(self._store.segments["chars"][first])
        return self._offsets.before(first + count) - self._offsets.before(first)

    def read_part(self, part: int, start: int, stop: int) -> str:
        """Return a slice of a part's text, reading only the segments that hold it."""
        if start >= stop or (start and start >= self.part_chars(part)):
            return ""
        _, first, count, _ = self.parts[part].item()
        first_row, skipped = self._offsets.locate(self._offsets.before(first) + start) if start else (first, 0)
        texts, missing = [], skipped + stop - start
        for row in range(first_row, first + count):
            texts.append(self._store.text(row))
            if (missing := missing - len(texts[-1])) <= 0:
                break
        return "".join(texts)[skipped : skipped + stop - start]

    def locate_part(self, part: int) -> tuple[int, int]:
        """Return the index of a part's document in the corpus, and the character at which the part begins there."""
        first, firsts = int(self.parts["first"][part]), self._store.documents["first"]
        document = bisect_right(firsts, first) - 1
        return document, self._offsets.before(first) - self._offsets.before(int(firsts[document]))

    def _table(self, kind: str, dtype: np.dtype) -> np.ndarray:
        return open_table(self._tables.with_suffix(f".{kind}.bin"), dtype)

    @cached_property
    def _offsets(self) -> RunningTotal:
        """Where each segment begins in the text of the whole store."""
        return RunningTotal(self._store.segments["chars"].__getitem__, len(self._store.segments))

    @cached_property
    def _rows(self) -> np.ndarray:
        return self._table("rows", INDEX)

    @cached_property
    def _store(self) -> Store:
        return Store(self._folder)


class _BothSides(Split):
    """All of a corpus, with each document whole and in source order."""

    @cached_property
    def parts(self) -> np.ndarray:
        return self._store.documents

    def order(self) -> Iterator[int]:
        return iter(range(len(self.parts)))

    @cached_property
    def _rows(self) -> range:  # type: ignore[override]
        return range(len(self._store.segments))


class Corpus:
    """Raw text in the cache, divided into `train` and `validation`.

    Attributes:
        folder: Where it is staged.
        name: A short label that is safe in a folder name.
        fingerprint: A hash of the content and the split, the same on every machine.
        is_python: Whether the text is Python source code.
        num_documents: Whole documents, over both splits.
        has_own_validation: Whether the split is the source's own.
        is_capped: Whether reading stopped at a cap.
        is_tuning: Whether `validation` is a part of the training split, held out for choosing settings.
        whole: Both splits as one.
        remarks: What was skipped or assumed while reading, one line for each kind.
        shapes: How many files were read in each way, such as "the column 'body'".
        reading_version: The version of the rules by which the source became documents.
    """

    def __init__(self, folder: Path) -> None:
        manifest = read_json(folder / MANIFEST, "staged corpus")
        check_version(manifest, FORMAT_VERSION, f"The corpus staged at {folder}")
        self.folder = folder
        self.name: str = manifest["name"]
        self.fingerprint: str = manifest["fingerprint"]
        named = HUB_DATASETS.get(manifest["source"])
        self.is_python: bool = named.is_python if named else manifest["is_python"]
        self.num_documents: int = manifest["num_documents"]
        self.has_own_validation: bool = manifest["has_own_validation"]
        self.is_capped: bool = manifest["is_capped"]
        self.remarks: list[str] = manifest["remarks"]
        self.shapes: dict[str, int] = manifest.get("shapes", {})
        self.reading_version: int = manifest.get("reading_version", 1)
        cut_rows = manifest.get("cut_rows", [])
        self.train, self.validation = (
            Split(folder, folder / name, manifest[name]["num_chars"], manifest[name]["num_documents"], cut_rows)
            for name in ("train", "validation")
        )
        self.is_tuning = False
        num_chars = self.train.num_chars + self.validation.num_chars
        self.whole: Split = _BothSides(folder, folder, num_chars, self.num_documents, cut_rows)

    def segments(self) -> Iterator[tuple[str, bool]]:
        """Yield every segment in source order, with whether it ends its document."""
        store = Store(self.folder)
        for row, last in enumerate(records(store.segments["last"])):
            yield store.text(row), last

    def documents(self) -> Iterator[str]:
        """Yield every document of both splits, whole, in source order."""
        texts = []
        for text, last in self.segments():
            texts.append(text)
            if last:
                yield "".join(texts)
                texts.clear()
