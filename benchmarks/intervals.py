"""How often a capped score's interval covers the uncapped score: `python -m benchmarks.intervals SOURCE`.

A place's score is a piece of its document's, so a model that gives each byte a fixed cost can stand in for a
network. This one predicts a byte from the three before it, with counts from the source's training split.
"""

import sys

import numpy as np

from fz.data.sampling import sample_places
from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus, Split
from fz.data.staged.staging import stage
from fz.eval.likelihood import PLACE_COLUMNS, bits_per_byte, cluster_moments
from fz.eval.scoring.alignment import code_points
from fz.eval.sums import Estimate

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


def score(split: Split, costs: list[np.ndarray], cap: int | None, seed: int = 0) -> Estimate:
    """Return bits per byte as an evaluation would give it."""
    columns = [PLACE_COLUMNS.index(name) for name in ("cluster", "nll_nats", "bytes")]
    places = list(sample_places(split, cap, seed=seed))
    rows = np.zeros((len(places), len(PLACE_COLUMNS)))
    for row, place in zip(rows, places, strict=True):
        running = costs[place.document]
        row[columns] = place.cluster, *(running[place.start + len(place)] - running[place.start])
    return bits_per_byte(cluster_moments(rows))


def main(source: str) -> None:
    corpus = stage(Source(source=source))
    costs = running_costs(corpus)
    for name, split in (("validation", corpus.validation), ("all", corpus.whole)):
        truth = score(split, costs, None).value
        samples = [score(split, costs, CAP, seed) for seed in range(NUM_SAMPLES)]
        errors = 100 * (np.array([sample.value for sample in samples]) / truth - 1)
        lows, highs = np.array([sample.interval for sample in samples]).T
        print(
            f"{name}, {split.num_documents} documents: covered {np.mean((lows <= truth) & (truth <= highs)):.1%}, "
            f"mean error {errors.mean():+.3f}%, its spread {errors.std():.2f}%, "
            f"reach of the interval {50 * np.mean(highs - lows) / truth:.2f}%"
        )


if __name__ == "__main__":
    main(sys.argv[1])
