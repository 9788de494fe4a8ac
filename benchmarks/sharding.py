"""The peak memory of a process under `fsdp` against DDP, for 320 M parameters, and what `fz check` expects of each.

What a process holds under DDP does not depend on how many there are, so that side runs as two. It needs 12 GB.
"""

import re
import resource
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import report
from benchmarks.training import fit_command

RUN = {"model.size": "medium", "data.codec": "baseline", "data.context_length": 64, "data.global_batch_size": 4}
RUN |= {"data.micro_batch_size": 1, "trainer.max_steps": 3, "trainer.accelerator": "cpu"}


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            strategy: fit_command(Path(folder, strategy), **RUN, **{"trainer.strategy": strategy, "trainer.devices": n})
            for strategy, n in (("fsdp", 4), ("ddp", 2))
        }
        check = ["check" if word == "fit" else word for word in commands["fsdp"]]
        found = subprocess.run(check, check=True, capture_output=True, text=True).stdout
        expected = re.search(r"about ([\d.]+) GB of .* and ([\d.]+) GB under ddp", found)
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            peaks = list(pool.map(_peak_gb, commands.values()))
    report("peak memory of a process, fsdp on 4 against ddp", peaks[:1], peaks[1:], "GB", at_most=0.45)
    for strategy, estimate, peak in zip(commands, expected.groups(), peaks, strict=True):
        report(f"fz check's estimate for {strategy}", [float(estimate)], [peak], "GB", at_least=0.75, at_most=1.25)


def _peak_gb(command: list[str]) -> float:
    """That is of the whole job, with its save and its evaluation. The first process, which saves, holds the most."""
    subprocess.run(command, check=True, capture_output=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
