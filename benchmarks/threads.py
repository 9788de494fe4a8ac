"""Training on all cores beside one busy process, and on an idle machine against OpenMP's own way of waiting."""

import csv
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.harness import in_turn, report
from benchmarks.training import fit_command

STEPS, WARM_UP = 70, 10
OPENMP_DEFAULT = {"GOMP_SPINCOUNT": "300000"}


def run() -> None:
    measures = lambda: rate({}), lambda: rate(OPENMP_DEFAULT), lambda: rate({}, is_crowded=True)
    idle, spinning, crowded = in_turn(*measures, repeats=3)
    report("starter on an idle machine, against threads that spin", idle, spinning, "steps/s", at_least=0.95)
    report("starter beside a busy process, against an idle machine", crowded, idle, "steps/s", at_least=0.45)


def rate(variables: dict[str, str], *, is_crowded: bool = False) -> float:
    """Return the steps a second of `starter`."""
    environment = {name: value for name, value in os.environ.items() if name not in OPENMP_DEFAULT} | variables
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if is_crowded:
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        command = fit_command(Path(folder), **{"trainer.max_steps": STEPS, "trainer.accelerator": "cpu"})
        subprocess.run(
            [*command[:4], "--config=starter", *command[4:]], check=True, capture_output=True, env=environment
        )
        rows = list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))
    return (STEPS - WARM_UP) / (float(rows[STEPS - 1]["train/seconds"]) - float(rows[WARM_UP - 1]["train/seconds"]))
