"""Read a staged corpus."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fz.data.staged.segments import shorten
from fz.data.staged.store import Store
from fz.data.staged.tables import INDEX, SPAN, open_table, records
from fz.storage import check_version, read_json

FORMAT_VERSION = 1
MANIFEST = "corpus.json"


class Split:
    """One side of a corpus. It pickles as a path, and maps its files when first read.

    Attributes:
        num_chars: Characters of raw text.
        num_documents: Documents. Each contiguous part of a divided document counts as one.
    """

    def __init__(self, folder: Path, name: str, num_chars: int, num_documents: int, cut_rows: list[int]) -> None:
        self._folder, self._name = folder, name
        self._cut_rows = cut_rows  # where a cap, not the document, made the end
        self.num_chars, self.num_documents = num_chars, num_documents

    def __reduce__(self) -> tuple[Any, ...]:
        return Split, (self._folder, self._name, self.num_chars, self.num_documents, self._cut_rows)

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
        parts = self._table("parts", SPAN)
        for position, index in enumerate(records(self._table("order", INDEX))):
            _, first, count, _ = parts[index].item()
            text = self._read(first, count, room)
            if len(text) > room:
                text = shorten(text, room)
                if position == 0 or (text.endswith("\n") and not text.isspace()):
                    yield text
                return
            yield text
            room -= len(text)

    def _read(self, first: int, count: int, enough: int) -> str:
        texts = []
        for row in range(first, first + count):
            texts.append(self._store.text(row))
            enough -= len(texts[-1])
            if enough < 0:
                break
        return "".join(texts)

    def _table(self, kind: str, dtype: np.dtype) -> np.ndarray:
        return open_table(self._folder / f"{self._name}.{kind}.bin", dtype)

    @cached_property
    def _rows(self) -> np.ndarray:
        return self._table("rows", INDEX)

    @cached_property
    def _store(self) -> Store:
        return Store(self._folder)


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
        remarks: What was skipped or assumed while reading, one line for each kind.
    """

    def __init__(self, folder: Path) -> None:
        manifest = read_json(folder / MANIFEST, "staged corpus")
        check_version(manifest, FORMAT_VERSION, f"The corpus staged at {folder}")
        self.folder = folder
        self.name: str = manifest["name"]
        self.fingerprint: str = manifest["fingerprint"]
        self.is_python: bool = manifest["is_python"]
        self.num_documents: int = manifest["num_documents"]
        self.has_own_validation: bool = manifest["has_own_validation"]
        self.is_capped: bool = manifest["is_capped"]
        self.remarks: list[str] = manifest["remarks"]
        cut_rows = manifest.get("cut_rows", [])
        self.train, self.validation = (
            Split(folder, name, manifest[name]["num_chars"], manifest[name]["num_documents"], cut_rows)
            for name in ("train", "validation")
        )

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
