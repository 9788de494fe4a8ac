"""Write the tables that a `Split` reads: its segments, its parts, and the order of the parts.

A part is a whole document, or a stretch of one between text that went to the other side.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fz.data.staged.store import Store
from fz.data.staged.tables import INDEX, SPAN, TableWriter, open_table, records, write_key_order


class Span(NamedTuple):
    """Consecutive segments of one document: a record of `SPAN`."""

    key: int
    first: int
    num_segments: int
    size: int

    @property
    def rows(self) -> slice:
        """Where its segments are in the store."""
        return slice(self.first, self.first + self.num_segments)

    def segments(self, store: Store) -> Iterator["Span"]:
        """Yield each of its segments as a span of its own."""
        for row, (key, _, size, _) in enumerate(records(store.segments[self.rows]), self.first):
            yield Span(key, row, 1, size)


def spans_in(table: np.ndarray) -> Iterator[Span]:
    """Yield the records of a table of `SPAN`."""
    return map(Span._make, records(table))


def write_split(units: Iterable[Span], store: Store, tables: Path) -> tuple[int, int]:
    """Write a split of `units`, which come in the store's order, and return its characters and its parts."""
    parts_path, chars, num_chars = tables.with_suffix(".parts.bin"), store.segments["chars"], 0
    with TableWriter(tables.with_suffix(".rows.bin"), INDEX) as rows, TableWriter(parts_path, SPAN) as parts:
        for part in _joined(units, store.segments["last"]):
            parts.append(part)
            for row in range(part.first, part.rows.stop):
                rows.append(row)
                num_chars += int(chars[row])
    written = open_table(parts_path, SPAN)
    write_key_order(written, tables.with_suffix(".order.bin"))
    return num_chars, len(written)


def _joined(units: Iterable[Span], ends_document: np.ndarray) -> Iterator[Span]:
    """Join the units that follow each other within a document. A part has the key of its first unit."""
    part = None
    for unit in units:
        if part and unit.first == part.rows.stop and not ends_document[unit.first - 1]:
            part = Span(part.key, part.first, part.num_segments + unit.num_segments, part.size + unit.size)
            continue
        if part:
            yield part
        part = unit
    if part:
        yield part
