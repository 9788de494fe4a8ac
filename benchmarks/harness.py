"""Measure rivals in turn, several times, and print the median ratio with its spread."""

import gc
import os
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pydoc_data.topics import topics

from fz.data.sources.source import Source
from fz.data.staged.staging import stage

PROSE_VARIABLE, PAIRS_VARIABLE = "FZ_BENCH_PROSE", "FZ_BENCH_PAIRS"
missed: list[str] = []


def code() -> list[str]:
    """Return the modules of Python's standard library."""
    return list(stage(Source()).documents())


def prose() -> list[str]:
    """Return the documents of `--prose`, or else the topics of Python's reference manual."""
    source = os.environ.get(PROSE_VARIABLE)
    return list(stage(Source(source=source)).documents()) if source else sorted(set(topics.values()))


def seconds(work: Callable[..., object], *arguments: object) -> float:
    """Return how long `work` takes."""
    gc.collect()
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def in_turn(*measures: Callable[[], float], repeats: int) -> list[list[float]]:
    """Return each measure's values. The order reverses each round, so that drift favours none."""
    values: list[list[float]] = [[] for _ in measures]
    for round_index in range(repeats):
        for index in range(len(measures))[:: -1 if round_index % 2 else 1]:
            values[index].append(measures[index]())
    return values


def report(
    label: str,
    ours: Sequence[float],
    peer: Sequence[float],
    unit: str,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Print ours over the peer's, round by round, and hold the median, which it returns, to its target."""
    ratios = [a / b for a, b in zip(ours, peer, strict=True)]
    median = statistics.median(ratios)
    line = f"  {label}: {median:.3f}× ({min(ratios):.3f} to {max(ratios):.3f})"
    line += f"; {statistics.median(ours):,.2f} against {statistics.median(peer):,.2f} {unit}"
    if at_least or at_most:
        holds = (at_least or 0) <= median <= (at_most or median)
        line += f"; target {'≥' if at_least else '≤'} {at_least or at_most}: {'holds' if holds else 'MISSED'}"
        missed.extend([] if holds else [label])
    print(line, flush=True)
    return median


@contextmanager
def one_core() -> Iterator[None]:
    """Keep `tokenizers` to one thread."""
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    try:
        yield
    finally:
        del os.environ["TOKENIZERS_PARALLELISM"]
