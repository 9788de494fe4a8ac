"""How often a capped score's intervals cover the uncapped score: `python -m benchmarks.intervals SOURCE`.

A span's score is a piece of its document's, so a model that gives each byte a fixed cost can stand in for a
network. This one predicts a byte from the three before it, with counts from the source's training split.
"""

import sys

import numpy as np

from fz.data.evaluation_spans import sample_spans
from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus, Split
from fz.data.staged.staging import stage
from fz.eval.likelihood import SPAN_COLUMNS, bits_per_byte, cluster_moments
from fz.eval.tasks.likelihood import uncapped_interval
from fz.tokenizers.alignment import code_points

NUM_SAMPLES, CAP = 400, 200_000
BUCKETS = 1 << 22


def running_costs(corpus: Corpus) -> list[np.ndarray]:
    """Return, for each document, the nats and the bytes up to each of its characters."""

    def contexts_and_events(text: str) -> tuple[np.ndarray, np.ndarray]:
        data = np.frombuffer(b"\0\0\0" + text.encode(), np.uint8).astype(np.int64)
        contexts = data[:-3] << 16 | data[1:-2] << 8 | data[2:-1]
        return contexts * 2_654_435_761 % (BUCKETS - 3), (contexts << 8 | data[3:]) * 40_503 % (BUCKETS - 3)

    counts = np.zeros((2, BUCKETS))
    for text in corpus.train.documents():
        for side, keys in zip(counts, contexts_and_events(text), strict=True):
            np.add.at(side, keys, 1)
    costs = []
    for text in corpus.documents():
        contexts, events = contexts_and_events(text)
        nats = np.log(counts[0, contexts] + 2.56) - np.log(counts[1, events] + 0.01)
        sizes = np.searchsorted([0, 0x80, 0x800, 0x10000], code_points(text), "right")
        edges = np.concatenate([[0], sizes.cumsum()])
        costs.append(np.stack([np.concatenate([[0], nats.cumsum()])[edges], edges], axis=1))
    return costs


def scored(split: Split, costs: list[np.ndarray], cap: int | None, seed: int = 0) -> np.ndarray:
    """Return the rows of the spans that an evaluation would score."""
    columns = [SPAN_COLUMNS.index(name) for name in ("cluster", "nll_nats", "bytes")]
    spans = list(sample_spans(split, cap, seed=seed))
    rows = np.zeros((len(spans), len(SPAN_COLUMNS)))
    for row, span in zip(rows, spans, strict=True):
        running = costs[span.document]
        row[columns] = span.cluster, *(running[span.start + len(span.text)] - running[span.start])
    return rows


def main(source: str) -> None:
    corpus = stage(Source(source=source))
    costs = running_costs(corpus)
    for name, split in (("validation", corpus.validation), ("all", corpus.whole)):
        truth = bits_per_byte(cluster_moments(scored(split, costs, None))).value
        samples = [scored(split, costs, CAP, seed) for seed in range(NUM_SAMPLES)]
        estimates = [bits_per_byte(cluster_moments(rows)) for rows in samples]
        errors = 100 * (np.array([estimate.value for estimate in estimates]) / truth - 1)
        print(f"{name}, {split.num_documents} documents: mean error {errors.mean():+.3f}%, spread {errors.std():.2f}%")
        kinds = {
            "intervals": [estimate.interval for estimate in estimates],
            "uncapped_interval": [uncapped_interval(rows, CAP / split.num_chars) for rows in samples],
        }
        for key, intervals in kinds.items():
            lows, highs = np.array(intervals).T
            covered, reach = np.mean((lows <= truth) & (truth <= highs)), np.mean(highs - lows) / 2 / truth
            print(f"  {key}: covered {covered:.1%}, reaching {reach:.2%} to each side")


if __name__ == "__main__":
    main(sys.argv[1])
