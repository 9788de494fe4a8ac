"""`make gpu`: run the tests that need CUDA, and then time training beside a stock compiled `transformers` loop.

It needs no network. With `--rehearse` it takes the same steps on the CPU, with very small models.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import torch

from benchmarks.training import fit_command
from fz.data import TextDataModule
from fz.errors import FzError
from fz.models.architectures import network_config, stock_model
from fz.models.network import training_flops_per_token
from fz.models.settings import ModelSettings
from fz.runtime.devices import choose_accelerator, default_precision, device_name, peak_flops_per_second, peak_memory_mb
from fz.train.check import versions

_MODERN = {"architecture": "modern", "optimizer": "muon", "embedding": "composed", "dropout": 0.0}
MODELS = {  # the model's settings, and the data's
    "The paper's": ({}, {"vocab_size": 16_000, "context_length": 512, "global_batch_size": 32}),
    "Modern": (_MODERN, {"vocab_size": 50_304, "context_length": 1024, "global_batch_size": 16}),
}
_SMALL = {"num_layers": 1, "width": 32, "num_heads": 2}, {"vocab_size": 640, "context_length": 32, "max_chars": 200_000}
WARM_STEPS, STEPS = 10, 40  # compiling falls within the first, which are not timed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="take the same steps on the CPU")
    parser.add_argument("--stock", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.stock:
        print(json.dumps(_stock_loop(*json.loads(arguments.stock))))
        return
    try:
        device = torch.device(choose_accelerator("cpu" if arguments.rehearse else "cuda"))
    except FzError as error:
        sys.exit(f"There is no GPU to test. {error}\n`make gpu REHEARSE=1` takes the same steps on the CPU.")
    tests = [sys.executable, "-m", "pytest", "-q", "-rs", str(Path(__file__).parents[1] / "tests" / "gpu")]
    status = subprocess.run(tests, env=os.environ | {"FZ_TEST_ACCELERATOR": device.type}).returncode
    precision = default_precision(device.type)
    peak = peak_flops_per_second(device, precision)
    print(
        f"\n{device_name(device)}, {precision}; {versions()}" + ". A rehearsal: not for the manual" * arguments.rehearse
    )
    print("\n| Model | Loop | Tokens a second | Share of the peak | Memory | Against the stock loop |")
    print("|---|---|--:|--:|--:|--:|")
    for name, (model, data) in MODELS.items():
        model, data = (model | _SMALL[0], data | _SMALL[1]) if arguments.rehearse else (model, data)
        command = [sys.executable, "-m", "benchmarks.gpu", "--stock", json.dumps([device.type, model, data])]
        ours, (*stock, flops, parameters) = _fz(device.type, model, data), json.loads(_output(command))
        for loop, (rate, memory) in (("fz", ours), ("stock", stock)):
            share = f"{rate * flops / peak:.0%}" if peak else "not known"
            cells = [f"{name}, {parameters / 1e6:.0f} M", loop, f"{rate:,.0f}", share, f"{memory / 1e3:.1f} GB"]
            print(f"| {' | '.join(cells)} | {rate / stock[0]:.2f}× |", flush=True)
    sys.exit("\nSome tests failed: see above." if status else 0)


def _output(command: list[str]) -> str:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{' '.join(command)}\n{result.stderr}")
    return result.stdout


def _fz(device: str, model: dict, data: dict) -> tuple[float, float]:
    settings = {
        f"{section}.{key}": value for section, own in (("model", model), ("data", data)) for key, value in own.items()
    }
    settings |= {"config": "gpu", "trainer.accelerator": device, "trainer.log_every_n_steps": WARM_STEPS}
    with tempfile.TemporaryDirectory() as folder:
        _output(fit_command(Path(folder), **settings, **{"trainer.max_steps": STEPS}))
        first, *_, last = csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())
    num_tokens = (STEPS - WARM_STEPS) * data["global_batch_size"] * data["context_length"]
    elapsed = float(last["train/seconds"]) - float(first["train/seconds"])
    return num_tokens / elapsed, float(last["train/peak_memory_mb"])


def _stock_loop(name: str, settings: dict, data: dict) -> tuple[float, float, int, int]:
    """Return the tokens a second, the peak memory, a token's FLOPs and the parameters."""
    device, module = torch.device(name), TextDataModule(**data)
    dtype = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}.get(default_precision(name))
    batches = [batch["inputs"].to(device) for batch in islice(module.train_dataloader(), STEPS)]
    config = network_config(
        ModelSettings(**settings), module.tokenizer.vocab_size, data["context_length"], sep_id=1, pad_id=0
    )
    model = stock_model(config).to(device).train()
    compiled, optimizer = torch.compile(model), torch.optim.AdamW(model.parameters(), lr=4e-4, fused=True)
    scaler = torch.amp.GradScaler(name, enabled=dtype == torch.float16)
    for step, ids in enumerate(batches):
        if step == WARM_STEPS:
            torch.get_device_module(device).synchronize()
            started = time.perf_counter()
        with torch.autocast(name, dtype, enabled=dtype is not None):
            loss = compiled(ids, labels=ids, use_cache=False).loss
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
    torch.get_device_module(device).synchronize()
    rate = (STEPS - WARM_STEPS) * ids.numel() / (time.perf_counter() - started)
    return rate, peak_memory_mb(device), training_flops_per_token(model, ids.shape[1]), model.num_parameters()


if __name__ == "__main__":
    main()
