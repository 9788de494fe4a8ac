"""The `fz fit` command, against a stock `GPT2LMHeadModel` loop on the same windows. Uses a GPU if there is one.

Each side runs in a process of its own, and its first step is left out.
"""

import csv
import json
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import torch
from transformers import GPT2Config, GPT2LMHeadModel

from benchmarks import cpu
from benchmarks.harness import in_turn, report
from fz.data import TextDataModule
from fz.models.settings import SIZES
from fz.runtime.devices import choose_accelerator, default_precision, peak_memory_mb

LENGTH = 512
ENOUGH_OF_MATMUL_RATE = 0.8  # a step that reaches this need not beat the stock loop by a quarter


def fit_command(folder: Path, **settings: object) -> list[str]:
    """Return an `fz fit` on one device that logs each step and evaluates next to nothing."""
    fixed = {"trainer.devices": 1, "trainer.log_every_n_steps": 1, "trainer.limit_val_batches": 0}
    fixed |= {"data.max_validation_chars": 100, "evaluation.prompts": 0, "run_dir": folder}
    return [sys.executable, "-m", "fz", "fit", *(f"--{name}={value}" for name, value in (fixed | settings).items())]


def run() -> None:
    on_gpu = choose_accelerator("auto") == "cuda"
    windows = 16 if on_gpu else 4  # the micro-batch that fz chooses
    for size, steps in (("small", 3), ("tiny", 10)):
        shape = size, windows, 50 if on_gpu else steps
        measures = [lambda s=shape: _fz(*s)[0], lambda s=shape: _peer(*s)[0], cpu.matmul_gflops]
        ours, stock, matmul = in_turn(*measures, repeats=3)
        label, is_efficient = f"training {size}, {windows} × {LENGTH}", False
        if not on_gpu:
            achieved = [rate * _needed_flops_per_token(size) / 1e9 for rate in ours]
            share = report(f"{label}, against the matmul rate", achieved, matmul, "GFLOP/s")
            is_efficient = share >= ENOUGH_OF_MATMUL_RATE
        report(f"{label}, against the stock loop", ours, stock, "tokens/s", at_least=None if is_efficient else 1.25)
    memories = in_turn(lambda: _fz("tiny", 32, 2)[1], lambda: _peer("tiny", 32, 2)[1], repeats=2)
    report(f"peak memory, tiny, 32 × {LENGTH}", *memories, "MB", at_most=0.5)


def _needed_flops_per_token(size: str) -> int:
    """Count only the causal half of attention, which is less than `train/flops` does."""
    layers, width, _ = SIZES[size]
    return 6 * (12 * layers * width**2 + 16_000 * width) + 6 * layers * width * LENGTH


def _fz(size: str, windows: int, steps: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        shape = {"model.size": size, "data.global_batch_size": windows, "data.micro_batch_size": windows}
        subprocess.run(
            fit_command(Path(folder), **shape, **{"trainer.max_steps": steps}), check=True, capture_output=True
        )
        first, *_, last = csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())
    elapsed = float(last["train/seconds"]) - float(first["train/seconds"])
    return (steps - 1) * windows * LENGTH / elapsed, float(last["train/peak_memory_mb"])


def _peer(*shape: object) -> tuple[float, float]:
    command = [sys.executable, "-m", __name__, json.dumps(shape)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def _stock_loop(size: str, windows: int, steps: int) -> tuple[float, float]:
    device = torch.device(choose_accelerator("auto"))
    dtype = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}.get(default_precision(device.type))
    loader = TextDataModule(global_batch_size=windows).train_dataloader()
    batches = [batch["inputs"].to(device) for batch in islice(loader, steps)]
    layers, width, heads = SIZES[size]
    config = GPT2Config(vocab_size=16_000, n_positions=LENGTH, n_layer=layers, n_embd=width, n_head=heads)
    model = GPT2LMHeadModel(config).to(device).train()
    optimizer = torch.optim.AdamW(model.parameters(), lr=4e-4)
    ends = []
    for ids in batches:
        with torch.autocast(device.type, dtype, enabled=dtype is not None):
            loss = model(ids, labels=ids, use_cache=False).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        loss.item()  # as fz does when it logs a step
        ends.append(time.perf_counter())
    return (steps - 1) * windows * LENGTH / (ends[-1] - ends[0]), peak_memory_mb(device)


if __name__ == "__main__":
    print(json.dumps(_stock_loop(*json.loads(sys.argv[1]))))
