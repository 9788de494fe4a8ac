"""What JSON and CSV share: choose the shape from the first rows, then take the text out of each."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from fz.data.sources.columns import SAMPLE_ROWS, choose_shape, count_left_out
from fz.data.sources.context import BrokenFileError, ReadContext
from fz.data.sources.decoding import TextFile
from fz.data.sources.rows import BrokenRowError, Column, Shape, describe, is_conversation, row_text


class Row(NamedTuple):
    """A value in a text file.

    Attributes:
        start: The characters before it, if the file can be read from there.
        value: Faults travel as values too, so that looking ahead for the shape reports none past a cap.
    """

    line: int
    start: int | None
    value: Any


def fault_as_row(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows, and last of all the fault that ended them, if one did."""
    try:
        yield from rows
    except BrokenFileError as error:
        yield Row(0, None, error)


def row_texts(file: TextFile, rows: Iterator[Row], context: ReadContext) -> Iterator[str]:
    """Yield the text of each row, and keep the bookmark up to date."""
    if anchor := context.bookmark.anchor:
        shape = [Column(*column) for column in anchor["shape"]]
    else:
        rows = fault_as_row(rows)
        sample = list(islice(rows, SAMPLE_ROWS))
        shape = _shape_of(file, [row.value for row in sample], context)
        rows = chain(sample, rows)
    for line, start, value in rows:
        where = f"{file.entry}, line {line}"
        if isinstance(value, BrokenFileError):
            raise value
        if start is not None and (place := file.new_anchor(start)):
            context.bookmark.move_to(place | {"line": line, "shape": shape})
        if isinstance(value, BrokenRowError):
            context.ledger.broken("row", f"{where}: {value.problem}", value.remedy)
        elif (text := row_text(value, shape, where, context)) is not None:
            count_left_out(value, text, shape, context.ledger)
            yield text


def _shape_of(file: TextFile, sample: list[Any], context: ReadContext) -> Shape:
    objects = [value for value in sample if isinstance(value, dict)]
    num_strings = sum(isinstance(value, str) for value in sample)
    if objects and 2 * num_strings <= len(sample):
        return choose_shape(file.entry, objects, context)
    shape = [Column((), is_conversation=any(map(is_conversation, sample)))]
    if sample:
        context.ledger.read_as(describe(shape))
    return shape
