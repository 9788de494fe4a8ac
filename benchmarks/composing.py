"""A training step of `tiny` with composed embeddings, against one with plain ones."""

import tempfile
from functools import partial

import fz
from benchmarks.harness import in_turn, report

STEPS = 12
BRIEF = {
    "data": {"codec": "dense", "max_validation_chars": 100},
    "trainer": {"max_steps": STEPS, "limit_val_batches": 0, "devices": 1, "enable_progress_bar": False},
    "evaluation": {"prompts": 0},
}


def run() -> None:
    times = in_turn(partial(_step_seconds, "composed"), partial(_step_seconds, "plain"), repeats=4)
    report("a step of modern tiny, 16 × 128, composed against plain", *times, "s", at_most=1.1)


def _step_seconds(embedding: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        finished = fz.fit(["quickstart", "modern", BRIEF], model={"embedding": embedding}, run_dir=folder)
    return finished.evaluation["training"]["seconds"] / STEPS
