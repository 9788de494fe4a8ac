"""Group documents for scoring, in the same way for any number of devices."""

from collections.abc import Iterable, Iterator

_BATCH_CHARS = 50_000


def document_batches(documents: Iterable[str]) -> Iterator[list[str]]:
    """Yield consecutive whole documents, in lists of roughly equal length in characters."""
    batch: list[str] = []
    num_chars = 0
    for document in documents:
        batch.append(document)
        num_chars += len(document)
        if num_chars >= _BATCH_CHARS:
            yield batch
            batch, num_chars = [], 0
    if batch:
        yield batch
