"""What JSON and CSV share: choose the shape from the first rows, then take the text out of each."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from fz.data.sources.columns import SAMPLE_ROWS, choose_shape, count_left_out
from fz.data.sources.context import BrokenFileError, Document, Entry, ReadContext
from fz.data.sources.rows import BrokenRowError, Column, Shape, describe, is_conversation, row_document


class Row(NamedTuple):
    """A value in a text file. Faults travel as values too, so that looking ahead reports none past a cap."""

    line: int
    value: Any


def fault_as_row(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows, and last of all the fault that ended them, if one did."""
    try:
        yield from rows
    except BrokenFileError as error:
        yield Row(0, error)


def row_documents(entry: Entry, rows: Iterator[Row], context: ReadContext) -> Iterator[Document]:
    """Yield the document of each row."""
    rows, name = fault_as_row(rows), str(entry)
    sample = list(islice(rows, SAMPLE_ROWS))
    shape = _shape_of(entry, [row.value for row in sample], context)
    for line, value in chain(sample, rows):
        where = f"{name}, line {line}"
        if isinstance(value, BrokenFileError):
            raise value
        if isinstance(value, BrokenRowError):
            context.tally.broken("row", f"{where}: {value.problem}", value.remedy)
        elif document := row_document(value, shape, where, context):
            count_left_out(value, "".join(document.chunks), shape, context.tally)
            yield document


def _shape_of(entry: Entry, sample: list[Any], context: ReadContext) -> Shape:
    objects = [value for value in sample if isinstance(value, dict)]
    num_strings = sum(isinstance(value, str) for value in sample)
    if objects and 2 * num_strings <= len(sample):
        return choose_shape(entry, objects, context)
    shape = [Column((), is_conversation=any(map(is_conversation, sample)))]
    if sample:
        context.tally.read_as(describe(shape))
    return shape
