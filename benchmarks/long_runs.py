"""Training needs no more heap on a large corpus, and resuming takes no longer late in a run."""

import tempfile
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from benchmarks.harness import in_turn, report, seconds
from benchmarks.staging import SIZES_BYTES, run_with_peak_heap, write_corpus
from benchmarks.training import fit_command
from fz.data import TextDataModule

LATE_STEP = 5000


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        heaps = []
        for size in SIZES_BYTES:
            path = Path(folder, f"{size}.jsonl")
            write_corpus(path, size)
            data = {"source": str(path), "cache_dir": f"{folder}/cache"}
            settings = {f"data.{name}": value for name, value in data.items()}
            settings |= {"model.size": "tiny", "data.global_batch_size": 4, "trainer.max_steps": 10}
            heaps.append(run_with_peak_heap(fit_command(path.with_suffix(""), **settings))[1] / 1e6)
        report("peak heap of fz fit, 1 GB against 100 MB", heaps[1:], heaps[:1], "MB", at_most=1.2)

        module, states = TextDataModule(**data), {}
        for step, batch in enumerate(islice(module.train_dataloader(), LATE_STEP), start=1):
            module.on_before_batch_transfer(batch, 0)
            if step in (10, LATE_STEP):
                states[step] = module.state_dict()
        times = in_turn(*(partial(seconds, _resume, data, states[step]) for step in (LATE_STEP, 10)), repeats=9)
        report(f"time to the first batch, resuming at step {LATE_STEP:,} against 10", *times, "s", at_most=1.2)


def _resume(data: dict[str, Any], state: dict[str, Any]) -> None:
    module = TextDataModule(**data)
    module.load_state_dict(state)
    next(iter(module.train_dataloader()))
