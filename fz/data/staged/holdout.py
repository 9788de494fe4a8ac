"""Divide a staged corpus into train and validation, by hashes of the content.

The unit is a document, or a segment where a document is too long to be held out whole. Units are
taken for validation in the order of their hashes, and equal units always go to the same side.

A part is a whole document, or a stretch of one between text that went to the other side.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fz.data.staged.store import Store
from fz.data.staged.tables import INDEX, RANGE, TableWriter, blocks, open_table, records, write_key_order

_MAX_UNIT_CHARS = 1_000_000
_OVERSHOOT = 1.25  # how far past its target the validation split may grow
_ROWS_AT_ONCE = 1 << 16


def divided(ranges: np.ndarray, store: Store, which: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
    """Yield a table of `RANGE` in blocks, with a range for each segment in place of those that `which` marks."""
    for block in blocks(ranges):
        done = 0
        for index in np.flatnonzero(which(block)).tolist():
            yield block[done:index]
            done, (_, row, count, _) = index + 1, block[index].item()
            for segments in blocks(store.segments[row : row + count]):
                units = np.ones(len(segments), RANGE)
                units["key"], units["size"] = segments["key"], segments["size"]
                units["first"] = np.arange(row, row := row + len(segments))
                yield units
        yield block[done:]


def write_split(units: Iterable[np.ndarray], store: Store, tables: Path) -> tuple[int, int]:
    """Write a split of these blocks of `RANGE`, which are in the store's order. Return its characters and its parts."""
    parts_path, num_chars = tables.with_suffix(".parts.bin"), 0
    with TableWriter(tables.with_suffix(".rows.bin"), INDEX) as row_table, TableWriter(parts_path, RANGE) as part_table:
        for parts in _joined(units, store.segments["last"]):
            part_table.extend(parts)
            for rows in _rows_of(parts):
                row_table.extend(rows)
                num_chars += int(store.segments["chars"][rows].sum(dtype=np.int64))
    written = open_table(parts_path, RANGE)
    write_key_order(written, tables.with_suffix(".order.bin"))
    return num_chars, len(written)


def _joined(units: Iterable[np.ndarray], ends_document: np.ndarray) -> Iterator[np.ndarray]:
    """Join the units that follow each other within a document. A part has the key of its first unit."""
    parts = np.empty(0, RANGE)
    for block in filter(len, units):
        yield parts[:-1]
        block = np.concatenate([parts[-1:], block])  # the last part may go on here
        ends = (block["first"] + block["count"])[:-1]
        starts = np.flatnonzero(np.append(True, (block["first"][1:] != ends) | ends_document[ends - 1]))
        parts = block[starts]
        for name in ("count", "size"):
            parts[name] = np.add.reduceat(block[name], starts)
    yield parts


def _rows_of(parts: np.ndarray) -> Iterator[np.ndarray]:
    ends, total = parts["count"].cumsum(), int(parts["count"].sum())
    shifts = parts["first"] + parts["count"] - ends
    for start in range(0, total, _ROWS_AT_ONCE):
        positions = np.arange(start, min(start + _ROWS_AT_ONCE, total))
        yield positions + shifts[ends.searchsorted(positions, "right")]


def write_splits(folder: Path, fraction: float, own_validation_from: int | None) -> dict[str, Any]:
    """Write the tables of both splits beside the store in `folder`, and return their counts.

    `own_validation_from` is the first document of the source's own validation split, if it has one.
    """
    store = Store(folder)
    if own_validation_from is None:
        return _write_hashed_splits(folder, store, fraction)
    sides = {"train": store.documents[:own_validation_from], "validation": store.documents[own_validation_from:]}
    return {name: _write_side(blocks(documents), store, folder / name) for name, documents in sides.items()}


def _write_hashed_splits(folder: Path, store: Store, fraction: float) -> dict[str, Any]:
    scratch = [folder / name for name in ("units.bin", "units.order.bin", "held.bin")]
    units_path, order_path, held_path = scratch
    total = int(store.documents["size"].sum())
    with TableWriter(units_path, RANGE) as unit_table, TableWriter(held_path, np.dtype(bool)) as held_table:
        for block in _units(store, min(total * fraction / 2, _MAX_UNIT_CHARS)):
            unit_table.extend(block)
            held_table.extend(np.zeros(len(block), bool))
    units, held = open_table(units_path, RANGE), open_table(held_path, np.dtype(bool), writable=True)
    write_key_order(units, order_path)
    _hold_out(units, open_table(order_path, INDEX), held, total, total * fraction)
    counts = {}
    for name, is_held in (("train", False), ("validation", True)):
        side = (block[marks == is_held] for block, marks in zip(blocks(units), blocks(held), strict=True))
        counts[name] = _write_side(side, store, folder / name)
    del units, held  # a mapped file cannot be deleted everywhere
    for path in scratch:
        path.unlink(missing_ok=True)
    return counts


def _units(store: Store, max_size: float) -> Iterator[np.ndarray]:
    """Yield each document, or its segments if it is longer than `max_size`."""
    # Copies that are equal only under NFC are cut at different places. They stay whole, or they would part.
    ways_to_cut = defaultdict(set)
    for block in blocks(store.documents):
        for key, first, count, _ in block[block["size"] > max_size].tolist():
            ways_to_cut[key].add(hashlib.sha256(store.segments["key"][first : first + count].tobytes()).digest())
    to_divide = {key for key, ways in ways_to_cut.items() if len(ways) == 1}
    return divided(store.documents, store, lambda block: np.array([key in to_divide for key in block["key"].tolist()]))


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


def _write_side(units: Iterable[np.ndarray], store: Store, tables: Path) -> dict[str, Any]:
    num_chars, num_parts = write_split(units, store, tables)
    with tables.with_suffix(".rows.bin").open("rb") as file:
        rows_hash = hashlib.file_digest(file, "sha256").hexdigest()
    return {"num_chars": num_chars, "num_documents": num_parts, "rows_hash": rows_hash}
