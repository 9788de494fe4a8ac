"""Divide a staged corpus into train and validation, by hashes of the content.

The unit is a document, or a segment where a document is too long to be held out whole. Units are
taken for validation in the order of their hashes, and equal units always stay together. If the source has groups,
a document has the hash of its group, and is never divided.

A part is a whole document, or a stretch of one between text that went to the other split.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fz.data.sources.source import Source
from fz.data.staged.index import RANGE, Index, blocks, open_table, records, write_key_order, write_table
from fz.errors import FzError

_MAX_UNIT_CHARS = 1_000_000
_OVERSHOOT = 1.25  # how far past its target the validation split may grow
_ROWS_AT_ONCE = 1 << 16
SPLIT_NAMES = ("train", "validation")


def divided(ranges: np.ndarray, index: Index, which: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
    """Yield a table of `RANGE` in blocks, with a range for each segment in place of those that `which` marks."""
    for block in blocks(ranges):
        done = 0
        for at in np.flatnonzero(which(block)).tolist():
            yield block[done:at]
            done, (_, row, count, *_) = at + 1, block[at].item()
            for segments in blocks(index.segments[row : row + count]):
                units = np.ones(len(segments), RANGE)
                units["key"], units["size"], units["chars"] = segments["key"], segments["size"], segments["chars"]
                units["first"] = np.arange(row, row := row + len(segments))
                yield units
        yield block[done:]


def group_keys(units: np.ndarray, index: Index) -> np.ndarray:
    """Return the hash that decides the split of each of some units: its group's, or else its own."""
    if index.groups is None or not len(units):
        return units["key"]
    low, high = (index.document_of(int(row)) for row in units["first"][[0, -1]])
    return index.groups[low + index.documents["first"][low : high + 1].searchsorted(units["first"])]


def write_split(units: Iterable[np.ndarray], index: Index, tables: Path) -> dict[str, Any]:
    """Write a split of these blocks of `RANGE`, which are in source order. Return its counts and its hash."""
    write_table(path := tables.with_suffix(".parts.bin"), _joined(units, index.segments["last"]))
    parts, rows_hash = open_table(path, RANGE), hashlib.sha256()
    write_key_order(parts["key"], tables.with_suffix(".order.bin"))
    for block in blocks(parts):
        for rows in _rows_of(block):
            rows_hash.update(rows.astype("<u8").tobytes())
    return {"num_chars": int(parts["chars"].sum()), "num_documents": len(parts), "rows_hash": rows_hash.hexdigest()}


def _joined(units: Iterable[np.ndarray], ends_document: np.ndarray) -> Iterator[np.ndarray]:
    """Join the units that follow each other within a document. A part has the key of its first unit."""
    parts = np.empty(0, RANGE)
    for block in filter(len, units):
        yield parts[:-1]
        block = np.concatenate([parts[-1:], block])  # the last part may go on here
        ends = (block["first"] + block["count"])[:-1]
        starts = np.flatnonzero(np.append(True, (block["first"][1:] != ends) | ends_document[ends - 1]))
        parts = block[starts]
        for name in ("count", "size", "chars"):
            parts[name] = np.add.reduceat(block[name], starts)
    yield parts


def _rows_of(parts: np.ndarray) -> Iterator[np.ndarray]:
    ends, total = parts["count"].cumsum(), int(parts["count"].sum())
    shifts = parts["first"] + parts["count"] - ends
    for start in range(0, total, _ROWS_AT_ONCE):
        positions = np.arange(start, min(start + _ROWS_AT_ONCE, total))
        yield positions + shifts[ends.searchsorted(positions, "right")]


def write_splits(index: Index, folder: Path, fraction: float, own_validation_from: int | None) -> dict[str, Any]:
    """Write the tables of both splits into `folder`, and return their counts.

    `own_validation_from` is the first document of the source's own validation split, if it has one.
    """
    if own_validation_from is not None:
        own = zip(SPLIT_NAMES, np.split(index.documents, [own_validation_from]), strict=True)
        return {name: write_split(blocks(documents), index, folder / name) for name, documents in own}
    total = int(index.documents["size"].sum())
    with TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
        max_size = min(total * fraction / 2, _MAX_UNIT_CHARS) if index.groups is None else total
        write_table(Path(scratch, "units"), _units(index, max_size))
        units = open_table(Path(scratch, "units"), RANGE)
        keys = units["key"] if index.groups is None else index.groups
        held = np.memmap(Path(scratch, "held"), bool, "w+", shape=len(units))
        _hold_out(keys, units["size"], write_key_order(keys, Path(scratch, "order")), held, total, total * fraction)

        def marked(is_held: int) -> Iterator[np.ndarray]:
            return (block[marks == is_held] for block, marks in zip(blocks(units), blocks(held), strict=True))

        return {name: write_split(marked(is_held), index, folder / name) for is_held, name in enumerate(SPLIT_NAMES)}


def count_groups(index: Index, folder: Path, source: Source) -> list[int]:
    """Return the number of groups in each split, if there are groups. Refuse a split that parts one."""
    if index.groups is None:
        return []
    tables = (open_table(folder / f"{name}.parts.bin", RANGE) for name in SPLIT_NAMES)
    train, validation = (np.unique(group_keys(parts, index)) for parts in tables)
    if not len(validation):
        raise FzError(f"With the group {source.group!r}, all of {source.source} is one group. Choose another, or none.")
    if num_parted := len(np.intersect1d(train, validation)):
        raise FzError(
            f"{num_parted:,} group(s) of {source.group!r} are in both the train and the validation split of "
            f"{source.source}. Give the training files alone, so that fz holds out whole groups, or leave group out."
        )
    return [len(train), len(validation)]


def _units(index: Index, max_size: float) -> Iterator[np.ndarray]:
    """Yield each document, or its segments if it is longer than `max_size`."""
    # Copies that are equal only under NFC are cut at different places. They stay whole, or they would part.
    ways_to_cut = defaultdict(set)
    for block in blocks(index.documents):
        for key, first, count, *_ in block[block["size"] > max_size].tolist():
            ways_to_cut[key].add(hashlib.sha256(index.segments["key"][first : first + count].tobytes()).digest())
    to_divide = np.array([key for key, ways in ways_to_cut.items() if len(ways) == 1], np.uint64)
    return divided(index.documents, index, lambda block: np.isin(block["key"], to_divide))


def _equal_units(keys: np.ndarray, sizes: np.ndarray, order: np.ndarray) -> Iterator[tuple[slice, int]]:
    """Yield each run of units with the same hash, as its place in `order` and its total size."""
    unsorted_bits = len(keys).bit_length()  # `write_key_order` sorts by the bits above these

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


def _hold_out(
    keys: np.ndarray, sizes: np.ndarray, order: np.ndarray, held: np.ndarray, total: int, target: float
) -> None:
    """Mark units in `held`, in the order of their hashes, until they hold `target` characters."""
    taken = 0
    smallest_left, smallest_size = slice(0), total
    for group, size in _equal_units(keys, sizes, order):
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
