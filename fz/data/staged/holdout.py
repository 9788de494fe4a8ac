"""Divide a staged corpus into train and validation, by hashes of the content.

The unit is a document, or a segment where a document is too long to be held out whole. Units are
taken for validation in the order of their hashes, and equal units always go to the same side.

A part is a whole document, or a stretch of one between text that went to the other side.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress, groupby
from operator import not_
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fz.data.staged.store import Store
from fz.data.staged.tables import INDEX, RANGE, TableWriter, open_table, records, write_key_order

_MAX_UNIT_CHARS = 1_000_000
_OVERSHOOT = 1.25  # how far past its target the validation split may grow


class SegmentRange(NamedTuple):
    """Consecutive segments of one document: a record of `RANGE`."""

    key: int
    first: int
    num_segments: int
    size: int

    @property
    def rows(self) -> slice:
        """Where its segments are in the store."""
        return slice(self.first, self.first + self.num_segments)

    def segments(self, store: Store) -> Iterator["SegmentRange"]:
        """Yield each of its segments as a range of its own."""
        for row, (key, _, size, _) in enumerate(records(store.segments[self.rows]), self.first):
            yield SegmentRange(key, row, 1, size)


def ranges_in(table: np.ndarray) -> Iterator[SegmentRange]:
    """Yield the records of a table of `RANGE`."""
    return map(SegmentRange._make, records(table))


def write_split(units: Iterable[SegmentRange], store: Store, tables: Path) -> tuple[int, int]:
    """Write a split of `units`, which come in the store's order, and return its characters and its parts."""
    parts_path, chars, num_chars = tables.with_suffix(".parts.bin"), store.segments["chars"], 0
    with TableWriter(tables.with_suffix(".rows.bin"), INDEX) as rows, TableWriter(parts_path, RANGE) as parts:
        for part in _joined(units, store.segments["last"]):
            parts.append(part)
            for row in range(part.first, part.rows.stop):
                rows.append(row)
                num_chars += int(chars[row])
    written = open_table(parts_path, RANGE)
    write_key_order(written, tables.with_suffix(".order.bin"))
    return num_chars, len(written)


def _joined(units: Iterable[SegmentRange], ends_document: np.ndarray) -> Iterator[SegmentRange]:
    """Join the units that follow each other within a document. A part has the key of its first unit."""
    part = None
    for unit in units:
        if part and unit.first == part.rows.stop and not ends_document[unit.first - 1]:
            part = SegmentRange(part.key, part.first, part.num_segments + unit.num_segments, part.size + unit.size)
            continue
        if part:
            yield part
        part = unit
    if part:
        yield part


def write_splits(folder: Path, fraction: float, own_validation_from: int | None) -> dict[str, Any]:
    """Write the tables of both splits beside the store in `folder`, and return their counts.

    `own_validation_from` is the first document of the source's own validation split, if it has one.
    """
    store = Store(folder)
    if own_validation_from is None:
        return _write_hashed_splits(folder, store, fraction)
    sides = {"train": store.documents[:own_validation_from], "validation": store.documents[own_validation_from:]}
    return {name: _write_side(ranges_in(documents), store, folder / name) for name, documents in sides.items()}


def _write_hashed_splits(folder: Path, store: Store, fraction: float) -> dict[str, Any]:
    scratch = [folder / name for name in ("units.bin", "units.order.bin", "held.bin")]
    units_path, order_path, held_path = scratch
    total = int(store.documents["size"].sum())
    with TableWriter(units_path, RANGE) as unit_table, TableWriter(held_path, np.dtype(bool)) as held_table:
        for unit in _units(store, min(total * fraction / 2, _MAX_UNIT_CHARS)):
            unit_table.append(unit)
            held_table.append(False)
    units, held = open_table(units_path, RANGE), open_table(held_path, np.dtype(bool), writable=True)
    write_key_order(units, order_path)
    _hold_out(units, open_table(order_path, INDEX), held, total, total * fraction)
    counts = {
        "train": _write_side(compress(ranges_in(units), map(not_, records(held))), store, folder / "train"),
        "validation": _write_side(compress(ranges_in(units), records(held)), store, folder / "validation"),
    }
    del units, held  # a mapped file cannot be deleted everywhere
    for path in scratch:
        path.unlink(missing_ok=True)
    return counts


def _units(store: Store, max_size: float) -> Iterator[SegmentRange]:
    """Yield each document, or its segments if it is longer than `max_size`."""
    # Copies that are equal only under NFC are cut at different places. They stay whole, or they would part.
    ways_to_cut = defaultdict(set)
    for document in ranges_in(store.documents):
        if document.size > max_size:
            segment_keys = store.segments["key"][document.rows]
            ways_to_cut[document.key].add(hashlib.sha256(segment_keys.tobytes()).digest())
    to_divide = {key for key, ways in ways_to_cut.items() if len(ways) == 1}
    for document in ranges_in(store.documents):
        if document.key in to_divide:
            yield from document.segments(store)
        else:
            yield document


def _equal_units(units: np.ndarray, order: np.ndarray) -> Iterator[tuple[slice, int]]:
    """Yield each run of units with the same hash, as its place in `order` and its total size."""
    keys, sizes = units["key"], units["size"]
    unsorted_bits = len(units).bit_length()  # `write_key_order` sorts by the bits above these

    def sorted_key(index: int) -> int:
        return int(keys[index]) >> unsorted_bits

    start = 0
    for _, members in groupby(records(order), sorted_key):
        count = size = 0
        for index in members:
            count += 1
            size += int(sizes[index])
        yield slice(start, start + count), size
        start += count


def _hold_out(units: np.ndarray, order: np.ndarray, held: np.ndarray, total: int, target: float) -> None:
    """Mark units in `held`, in the order of their hashes, until they hold `target` characters."""
    taken = 0
    smallest_left, smallest_size = slice(0), total
    for group, size in _equal_units(units, order):
        fits = taken + size <= target * _OVERSHOOT
        leaves_training_text = taken + size < total
        if fits and leaves_training_text:
            held[order[group]] = True
            taken += size
            if taken >= target:
                return
        elif size < smallest_size:
            smallest_left, smallest_size = group, size
    # Every unit left overshoots the target, which is still better than holding out a scrap or nothing.
    is_a_scrap = taken < target / 2
    if not taken or (is_a_scrap and taken + smallest_size <= total / 2):
        held[order[smallest_left]] = True


def _write_side(units: Iterable[SegmentRange], store: Store, tables: Path) -> dict[str, Any]:
    num_chars, num_parts = write_split(units, store, tables)
    with tables.with_suffix(".rows.bin").open("rb") as file:
        rows_hash = hashlib.file_digest(file, "sha256").hexdigest()
    return {"num_chars": num_chars, "num_documents": num_parts, "rows_hash": rows_hash}
