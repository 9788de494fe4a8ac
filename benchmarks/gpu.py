"""`make gpu`: time fz on a GPU, and run the tests that need one. It needs no network, and ends within 10 minutes.

What matters most comes first, and each finding is printed and added to a file as it comes. With `--rehearse` it takes
the same steps on the CPU, with very small models.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import torch

from benchmarks.compound import Writer
from benchmarks.harness import code
from benchmarks.training import fit_command
from fz.codec import Tokenizer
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
    "Modern": (_MODERN, {"vocab_size": 16_000, "context_length": 1024, "global_batch_size": 16}),
}
_SMALL = {"num_layers": 1, "width": 32, "num_heads": 2}, {"vocab_size": 640, "context_length": 32, "max_chars": 200_000}
CODECS, SECONDS = ("compound", "baseline"), 570
WARM_STEPS, STEPS = 10, 110  # compiling falls within the first, which are not timed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="take the same steps on the CPU")
    parser.add_argument("--output", type=Path, default=Path("runs", "gpu.md"), help="where the findings go")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        name, *values = json.loads(arguments.child)
        print(json.dumps({"stock": _stock_loop, "generation": _generation}[name](*values)))
        return
    try:
        device = torch.device(choose_accelerator("cpu" if arguments.rehearse else "cuda"))
    except FzError as error:
        sys.exit(f"There is no GPU to test. {error}\n`make gpu REHEARSE=1` takes the same steps on the CPU.")
    session = _Session(device, arguments.output, rehearses=arguments.rehearse)
    steps = {
        "The tests": session.tests,
        "Training compound": session.compound,
        "Generating with compound": session.generation,
        "FSDP": session.sharding,
        **{f"{name} recipe": partial(session.against_stock, name) for name in MODELS},
    }
    failed = [name for name, step in steps.items() if not session.attempt(name, step)]
    sys.exit(f"Not done: {', '.join(failed)}." if failed else 0)


class _Session:
    """Each step works in other processes, so that the time limit can end it."""

    def __init__(self, device: torch.device, output: Path, *, rehearses: bool) -> None:
        self._device, self._output, self._rehearses = device, output, rehearses
        self._deadline, precision = time.monotonic() + SECONDS, default_precision(device.type)
        self._peak = peak_flops_per_second(device, precision)
        output.parent.mkdir(parents=True, exist_ok=True)
        self._say(f"\n{device_name(device)}, {precision}; {versions()}" + ". A rehearsal" * rehearses + "\n")

    def attempt(self, name: str, step: Callable[[], str]) -> bool:
        try:
            self._say(f"- {name}: {step()}")
        except subprocess.TimeoutExpired:
            self._say(f"- {name}: OUT OF TIME")
        except subprocess.CalledProcessError as error:
            self._say(f"- {name}: FAILED\n{error.output[-3000:]}")
        else:
            return True
        return False

    def tests(self) -> str:
        command = [sys.executable, "-m", "pytest", "-q", "-rs", str(Path(__file__).parents[1] / "tests" / "gpu")]
        return self._run(command, FZ_TEST_ACCELERATOR=self._device.type)

    def compound(self) -> str:
        model, data = self._recipe("Modern")
        rates = [self._fit(model, data | {"codec": codec}) for codec in CODECS]
        return _ratio([rate["chars"] for rate in rates], "characters a second for baseline")

    def generation(self) -> str:
        found = self._child("generation", *self._recipe("Modern"))
        return "; ".join(_ratio(rates, f"characters a second for baseline, {batch} at once") for batch, rates in found)

    def sharding(self) -> str:
        if not self._rehearses and torch.cuda.device_count() < 2:
            return "it needs two GPUs"
        layouts = [{"trainer.devices": 2, "trainer.strategy": strategy} for strategy in ("fsdp", "ddp")]
        found = [self._fit(*self._recipe("Modern"), **layout) for layout in layouts]
        speed = _ratio([own["tokens"] for own in found], "tokens a second under DDP")
        return f"{speed}; {_ratio([own['memory'] for own in found], 'MB')}"

    def against_stock(self, name: str) -> str:
        model, data = self._recipe(name)
        ours, (rate, memory, flops, count) = self._fit(model, data, config="gpu"), self._child("stock", model, data)
        share = f", {ours['tokens'] * flops / self._peak:.0%} of the peak" if self._peak else ""
        speed = _ratio([ours["tokens"], rate], "tokens a second for a stock compiled loop")
        return f"{count / 1e6:.0f} M parameters{share}; {speed}; {_ratio([ours['memory'], memory], 'MB')}"

    def _recipe(self, name: str) -> tuple[dict, dict]:
        model, data = MODELS[name]
        return (model | _SMALL[0], data | _SMALL[1]) if self._rehearses else (model, data)

    def _fit(self, model: dict, data: dict, **others: object) -> dict[str, float]:
        sections = {"model": model, "data": {"num_workers": 4} | data}
        settings = others | {f"{name}.{key}": value for name, own in sections.items() for key, value in own.items()}
        settings |= {"trainer.accelerator": self._device.type, "trainer.log_every_n_steps": WARM_STEPS}
        with tempfile.TemporaryDirectory() as folder:
            self._run(fit_command(Path(folder), **settings, **{"trainer.max_steps": STEPS}))
            first, *_, last = csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())
        seconds, chars = (float(last[key]) - float(first[key]) for key in ("train/seconds", "train/chars_seen"))
        tokens = (STEPS - WARM_STEPS) * data["global_batch_size"] * data["context_length"]
        return {"tokens": tokens / seconds, "chars": chars / seconds, "memory": float(last["train/peak_memory_mb"])}

    def _child(self, name: str, *values: object) -> list:
        request = json.dumps([name, self._device.type, *values])
        return json.loads(self._run([sys.executable, "-m", "benchmarks.gpu", "--child", request]))

    def _run(self, command: list[str], **variables: str) -> str:
        """Return the last line of the standard output."""
        seconds = max(self._deadline - time.monotonic(), 0) * (3 if self._rehearses else 1)
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables, timeout=seconds)
        if done.returncode:
            raise subprocess.CalledProcessError(done.returncode, command, done.stdout + done.stderr)
        return done.stdout.strip().rpartition("\n")[2]

    def _say(self, finding: str) -> None:
        print(finding, flush=True)
        with self._output.open("a", encoding="utf-8") as file:
            print(finding, file=file)


def _ratio(pair: list[float], unit: str) -> str:
    return f"{pair[0] / pair[1]:.2f}× ({pair[0]:,.0f} against {pair[1]:,.0f} {unit})"


def _generation(device: str, model: dict, data: dict) -> list:
    texts, settings = code()[: 100 if device == "cpu" else None], ModelSettings(**model | {"embedding": "plain"})
    sides = [Writer(Tokenizer.train(texts, codec, data["vocab_size"]), texts, settings, device) for codec in CODECS]
    return [[batch, [max(side.rate(batch) for _ in range(3)) for side in sides]] for batch in (1, 64)]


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
