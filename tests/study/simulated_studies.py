"""Simulate studies with a known truth. Run this file for the tables of size and power in docs/studies.md."""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from fz.study.results import PRIMARY, Result
from fz.study.verdicts import Side, compare_sides, corrected

ONE_PAIR = [(1, 0)]
BEST_PAIRS = [(1, 0), (2, 0), (3, 0)]
FAIR_PAIRS = [*BEST_PAIRS, (3, 2)]


@dataclass(frozen=True)
class Noise:
    """Standard deviations in percent of the score.

    `seed_pct` has one for each arm, and `shared` is the part of that variance which a seed gives all arms alike.
    `document_pct` is how much the difference between two arms varies from one document to the next, whatever the seed.
    """

    seed_pct: tuple[float, ...] = (0.2,) * 4
    shared: float = 0.0
    document_pct: float = 0.0
    num_documents: int = 60
    num_seeds: int = 3


# As `best` had without the induction circuit, for baseline, compound, phrases and dense. The document noise is
# compound's, which is the largest, and the numbers of documents give the effective numbers there, 124 and 81.
BEST_ON_ENGLISH = Noise((0.06, 0.09, 0.12, 0.12), document_pct=1, num_documents=200)
BEST_ON_LIBRARIES = Noise((1.4, 0.4, 2.5, 3.5), document_pct=5.5, num_documents=130)


def simulate(random, noise, pairs, *, true_pct=0.0, with_places=True):
    """Return the comparisons of a study in which arm 1 differs by `true_pct`. Without places, they are 0.1's."""
    shape = num_arms, num_seeds, num_documents = len(noise.seed_pct), noise.num_seeds, noise.num_documents
    by_seed = math.sqrt(noise.shared) * random.normal(size=(1, num_seeds, 1))
    by_seed = by_seed + math.sqrt(1 - noise.shared) * random.normal(size=(num_arms, num_seeds, 1))
    by_seed *= np.reshape(noise.seed_pct, (num_arms, 1, 1))
    heavy_tailed = random.standard_t(5, size=(num_arms, 1, num_documents)) / math.sqrt(5 / 3)
    change_pct = by_seed + noise.document_pct / math.sqrt(2) * heavy_tailed + random.normal(0, 0.3, shape)
    change_pct[1] += true_pct
    num_bytes, bits_per_byte = random.lognormal(8, 0.7, num_documents), random.lognormal(0.6, 0.15, num_documents)
    bits = num_bytes * bits_per_byte * (1 + change_pct / 100)

    def result(seed, own):
        losses = dict(enumerate(own * math.log(2))) if with_places else {}
        values = {PRIMARY.key: float(own.sum() / num_bytes.sum())}
        return Result(SimpleNamespace(seed=seed), "finished", values=values, losses=losses)

    sides = [Side(str(arm), [result(*run) for run in enumerate(runs)]) for arm, runs in enumerate(bits)]
    return corrected([compare_sides(None, sides[a], sides[b], PRIMARY, margin_pct=0.5) for a, b in pairs])


def size(noise, pairs, count, **options):
    """Return the share of studies with no true difference in which an interval excludes zero."""
    random = np.random.default_rng(0)
    studies = (simulate(random, noise, pairs, **options) for _ in range(count))
    return sum(any(c.corrected_p <= 0.05 for c in study) for study in studies) / count


def power(noise, pairs, count, **options):
    """Return the share of studies that find an arm better which is so by 1%."""
    random = np.random.default_rng(1)
    firsts = (simulate(random, noise, pairs, true_pct=-1, **options)[0] for _ in range(count))
    return sum(first.verdict == "better" for first in firsts) / count


def print_table_of_best():
    cases = {
        "English": BEST_ON_ENGLISH,
        "`libraries`": BEST_ON_LIBRARIES,
        "The same, 50 seeds": replace(BEST_ON_LIBRARIES, num_seeds=50),
        "The same, ten times the documents": replace(BEST_ON_LIBRARIES, num_documents=1300),
        "The same, both": replace(BEST_ON_LIBRARIES, num_seeds=50, num_documents=1300),
    }
    for label, noise in cases.items():
        shares = size(noise, BEST_PAIRS, 2000), power(noise, BEST_PAIRS, 2000)
        print(f"| {label} | {100 * shares[0]:.1f} | {100 * shares[1]:.0f} |", flush=True)


def print_table_of_tests():
    cases = {
        # The first two are as in studies of English and of code, whose effective numbers of documents are 93 and 22.
        "As on English | 0.2% | 65% | 1%, 150": Noise((0.2,) * 4, 0.65, document_pct=1, num_documents=150),
        "As on code | 0.5% | 30% | 2%, 36": Noise((0.5,) * 4, 0.3, document_pct=2, num_documents=36),
        "As on code, 8 seeds | 0.5% | 30% | 2%, 36": Noise((0.5,) * 4, 0.3, 2, num_documents=36, num_seeds=8),
        "Few documents | 0.2% | none | 3%, 12": Noise(document_pct=3, num_documents=12),
        "Seeds that move all arms | 0.5% | 90% | 1%, 60": Noise((0.5,) * 4, 0.9, document_pct=1),
        "Unequal seeds | 0.2% and 0.8% | none | none": Noise((0.2, 0.8, 0.8, 0.2)),
    }
    for label, noise in cases.items():
        cells = [
            " → ".join(f"{100 * share(noise, pairs, 2000, with_places=places):.{digits}f}" for places in (False, True))
            for pairs in (ONE_PAIR, FAIR_PAIRS)
            for share, digits in ((size, 1), (power, 0))
        ]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print_table_of_best()
    print()
    print_table_of_tests()
