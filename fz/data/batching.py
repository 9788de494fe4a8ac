"""Group documents for scoring, in the same way for any number of devices."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

_BATCH_CHARS = 50_000
_Text = TypeVar("_Text", bound=str)


def document_batches(documents: Iterable[_Text]) -> Iterator[list[_Text]]:
    """Yield consecutive documents or places, in lists of roughly equal length in characters."""
    batch: list[_Text] = []
    num_chars = 0
    for document in documents:
        batch.append(document)
        num_chars += len(document)
        if num_chars >= _BATCH_CHARS:
            yield batch
            batch, num_chars = [], 0
    if batch:
        yield batch
