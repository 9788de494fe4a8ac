"""A training step of `tiny` with composed embeddings, against one with plain ones."""

import csv
import statistics
import tempfile
from functools import partial
from itertools import pairwise

import fz
from benchmarks.harness import in_turn, report

STEPS = 12
BRIEF = {
    "data": {"codec": "dense", "max_validation_chars": 100},
    "trainer": {"max_steps": STEPS, "limit_val_batches": 0, "devices": 1, "enable_progress_bar": False},
    "trainer.log_every_n_steps": 1,
    "evaluation": {"prompts": 0},
}


def run() -> None:
    times = in_turn(partial(_step_seconds, "composed"), partial(_step_seconds, "plain"), repeats=4)
    report("a step of modern tiny, 16 × 128, composed against plain", *times, "s", at_most=1.1)


def _step_seconds(embedding: str) -> float:
    """Return the median step, since the first ones also allocate the optimizer's state."""
    with tempfile.TemporaryDirectory() as folder:
        finished = fz.fit(["quickstart", "modern", BRIEF], model={"embedding": embedding}, run_dir=folder)
        rows = csv.DictReader((finished.folder / "metrics.csv").read_text().splitlines())
    ends = [float(row["train/seconds"]) for row in rows if row["train/seconds"]]
    return statistics.median(end - start for start, end in pairwise(ends))
