"""Training on all cores beside one busy process, and on an idle machine against OpenMP's own way of waiting."""

import csv
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.harness import in_turn, report
from benchmarks.training import fit_command

STEPS, WARM_UP = 70, 10
_FZ = "import sys, fz.cli; sys.exit(fz.cli.main(sys.argv[1:]))"
_UNWATCHED = f"import fz.runtime.spinning as own; own._watch = lambda stop: None; {_FZ}"


def run() -> None:
    measures = lambda: rate(_FZ), lambda: rate(_UNWATCHED), lambda: rate(_FZ, is_crowded=True)
    idle, spinning, crowded = in_turn(*measures, repeats=3)
    report("starter on an idle machine, against threads that spin", idle, spinning, "steps/s", at_least=0.95)
    report("starter beside a busy process, against an idle machine", crowded, idle, "steps/s", at_least=0.45)


def rate(script: str, *, is_crowded: bool = False) -> float:
    """Return the steps a second of `starter`."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if is_crowded:
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        command = fit_command(Path(folder), **{"trainer.max_steps": STEPS, "trainer.accelerator": "cpu"})
        command[1:4] = ["-c", script, "fit", "--config=starter"]
        subprocess.run(command, check=True, capture_output=True)
        rows = list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))
    return (STEPS - WARM_UP) / (float(rows[STEPS - 1]["train/seconds"]) - float(rows[WARM_UP - 1]["train/seconds"]))
