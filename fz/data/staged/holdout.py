"""Divide a staged corpus into train and validation, by hashes of the content.

The unit is a document, or a segment where a document is too long to be held out whole. Units are
taken for validation in the order of their hashes, and equal units always go to the same side.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fz.data.staged.store import Store
from fz.data.staged.tables import INDEX, SPAN, TableWriter, open_table, records, write_key_order

_MAX_UNIT_CHARS = 1_000_000
_OVERSHOOT = 1.25  # how far past its target the validation split may grow


def write_splits(folder: Path, fraction: float, own_validation_from: int | None) -> dict[str, Any]:
    """Write the tables of both splits beside the store in `folder`, and return their counts.

    `own_validation_from` is the first document of the source's own validation split, if it has one.
    """
    store = Store(folder)
    scratch = [folder / name for name in ("units.bin", "units.order.bin", "held.bin")]
    units_path, order_path, held_path = scratch
    total = int(store.documents["size"].sum())
    if own_validation_from is None:
        with TableWriter(units_path, SPAN) as writer:
            for unit in _units(store, min(total * fraction / 2, _MAX_UNIT_CHARS)):
                writer.append(unit)
        units = open_table(units_path, SPAN)
    else:
        units = store.documents
    with TableWriter(held_path, np.dtype(bool)) as writer:
        for index in range(len(units)):
            writer.append(own_validation_from is not None and index >= own_validation_from)
    held = open_table(held_path, np.dtype(bool), writable=True)
    if own_validation_from is None:
        write_key_order(units, order_path)
        _hold_out(units, open_table(order_path, INDEX), held, total, total * fraction)
    counts = {
        name: _write_split(folder, name, store, units, held, side)
        for name, side in (("train", False), ("validation", True))
    }
    del units, held  # a mapped file cannot be deleted everywhere
    for path in scratch:
        path.unlink(missing_ok=True)
    return counts


def _units(store: Store, max_size: float) -> Iterator[tuple[int, int, int, int]]:
    # Documents that are equal only under NFC are cut at different places, so they must stay whole.
    cuts = defaultdict(set)
    for key, first, count, size in records(store.documents):
        if size > max_size:
            cuts[key].add(hashlib.sha256(store.segments["key"][first : first + count].tobytes()).digest())
    for key, first, count, size in records(store.documents):
        if len(cuts.get(key, ())) == 1:
            for row, segment in enumerate(records(store.segments[first : first + count]), first):
                yield segment[0], row, 1, segment[2]
        else:
            yield key, first, count, size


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


def _write_split(
    folder: Path, name: str, store: Store, units: np.ndarray, held: np.ndarray, side: bool
) -> dict[str, Any]:
    rows_path, parts_path = folder / f"{name}.rows.bin", folder / f"{name}.parts.bin"
    chars, last, num_chars = store.segments["chars"], store.segments["last"], 0
    with TableWriter(rows_path, INDEX) as rows, TableWriter(parts_path, SPAN) as parts:
        part: tuple[int, int, int, int] | None = None
        for (key, first, count, size), is_held in zip(records(units), records(held), strict=True):
            if is_held == side:
                for row in range(first, first + count):
                    rows.append(row)
                    num_chars += int(chars[row])
                part = (*part[:2], part[2] + count, part[3] + size) if part else (key, first, count, size)
            if part and (is_held != side or last[first + count - 1]):
                parts.append(part)
                part = None
    spans = open_table(parts_path, SPAN)
    write_key_order(spans, folder / f"{name}.order.bin")
    with rows_path.open("rb") as file:
        rows_hash = hashlib.file_digest(file, "sha256").hexdigest()
    return {"num_chars": num_chars, "num_documents": len(spans), "rows_hash": rows_hash}
