"""The `modern` recipe against GPT-2 with AdamW, each at its best learning rate, in time to the same score."""

import os
import tempfile
from functools import cache
from pathlib import Path

import fz
from benchmarks.harness import PROSE_VARIABLE, report

SHARE_OF_STEPS = 0.36  # a step of `modern` takes longer, so half of the time is less than half of the steps
STEPS = 700
SHARED = {
    "data": {"codec": "baseline", "global_batch_size": 8},
    "model": {"num_layers": 3, "width": 128, "num_heads": 2, "dropout": 0.0},  # no text is seen twice
    "trainer": {"limit_val_batches": 0, "devices": 1, "enable_progress_bar": False},
    "checkpoint": {"every_steps": STEPS},
    "evaluation": {"prompts": 0},
}


def run() -> None:
    for source in filter(None, ["python-stdlib", os.environ.get(PROSE_VARIABLE)]):
        name = Path(source).name
        old_bits, old_seconds = _at_best_rate(["quickstart"], source, STEPS, 0.001)
        new_bits, new_seconds = _at_best_rate(["quickstart", "modern"], source, round(SHARE_OF_STEPS * STEPS), 0.002)
        report(f"{name}: score of modern against GPT-2", [new_bits], [old_bits], "bits per byte", at_most=1)
        report(f"{name}: training time of modern against GPT-2", [new_seconds], [old_seconds], "s", at_most=0.5)


def _at_best_rate(configs: list[str], source: str, steps: int, guess: float) -> tuple[float, float]:
    """Return the score and training time at a rate that beats both its half and its double."""

    @cache
    def result(rate: float) -> tuple[float, float]:
        own = {"data.source": source, "trainer.max_steps": steps, "model.learning_rate": rate}
        with tempfile.TemporaryDirectory() as folder:
            evaluation = fz.fit([*configs, SHARED, own], run_dir=folder).evaluation
        bits, seconds = evaluation["bits_per_byte"], evaluation["training"]["seconds"]
        print(f"    {configs[-1]}, {steps} steps at {rate:g}: {bits:.4f} bits per byte in {seconds:.1f} s", flush=True)
        return bits, seconds

    while (best := min((guess, guess / 2, guess * 2), key=result)) != guess:
        guess = best
    return result(best)
