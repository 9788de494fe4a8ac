"""Generating for evaluation, against `generate` with the same stopping rules. Uses a GPU if there is one."""

import copy
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import transformers

from benchmarks.harness import in_turn, report
from fz.codec import Tokenizer
from fz.data import TextDataModule
from fz.eval.tasks.generation import choose_prompts
from fz.generate.continuation import cycle_at_end
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models import load_model
from fz.models.architectures import network_config, stock_model
from fz.models.cpu_kernels import speed_up_linear_layers
from fz.models.settings import ModelSettings
from fz.runtime.devices import choose_accelerator, tune_process

BATCH, NEW_TOKENS = Decoding.batch_size, 64
RUN_DIR = "runs/benchmark-quickstart"


def run() -> None:
    transformers.logging.set_verbosity_error()
    tune_process()
    device = choose_accelerator("auto")
    fit = [sys.executable, "-m", "fz", "fit", "--config=quickstart", f"--run_dir={RUN_DIR}", "--trainer.devices=1"]
    subprocess.run(fit, check=True, capture_output=True)
    trained, tokenizer = load_model(RUN_DIR)
    prompts = choose_prompts(TextDataModule().corpus.validation.documents(), 1000, python=True)
    prompts = [prompt for prompt in prompts if len(tokenizer.encode(prompt)) < 60]
    _against_generate("the quickstart's model", trained.to(device), tokenizer, prompts[: 2 * BATCH], 2 * BATCH)

    # Wide random weights neither end nor collapse, and pick operators blindly: the constraint's worst case.
    torch.manual_seed(0)
    config = network_config(
        ModelSettings(), tokenizer.vocab_size, 512, sep_id=tokenizer.sep_id, pad_id=tokenizer.pad_id
    )
    small = stock_model(config | {"initializer_range": 0.2}).to(device).eval()
    _against_generate("small, random weights", small, tokenizer, prompts[:BATCH], 4)
    speed_up_linear_layers(small)
    measures = [partial(_rate, _ours, small, tokenizer, prompts[:BATCH], name) for name in ("none", "grammar")]
    report(
        "time per token under grammar, small, against none", *in_turn(*measures, repeats=5), "tokens/s", at_most=1.05
    )


def _against_generate(name: str, stock: Any, tokenizer: Tokenizer, prompts: list[str], num_single: int) -> None:
    fast = copy.deepcopy(stock)
    speed_up_linear_layers(fast)
    ours, single, batched = in_turn(
        partial(_rate, _ours, fast, tokenizer, prompts, "grammar"),
        partial(_rate, _peer, stock, tokenizer, prompts[:num_single], 1),
        partial(_rate, _peer, stock, tokenizer, prompts, BATCH),
        repeats=3,
    )
    report(f"{name}, against generate, one prompt at a time", ours, single, "tokens/s", at_least=8)
    report(f"{name}, against batched generate", ours, batched, "tokens/s")


def _rate(generate: Callable[..., int], *arguments: Any) -> float:
    started = time.perf_counter()
    return generate(*arguments) / (time.perf_counter() - started)


def _ours(model: Any, tokenizer: Tokenizer, prompts: list[str], constraint: Any) -> int:
    generator = Generator(model, tokenizer, Decoding(max_new_tokens=NEW_TOKENS, constraint=constraint))
    batches = [generator.generate(prompts[start : start + BATCH]) for start in range(0, len(prompts), BATCH)]
    return sum(len(generation.ids) for batch in batches for generation in batch)


def _peer(model: Any, tokenizer: Tokenizer, prompts: list[str], batch_size: int) -> int:
    count = 0
    for start in range(0, len(prompts), batch_size):
        rows = [[tokenizer.start_id, *tokenizer.encode(prompt)] for prompt in prompts[start : start + batch_size]]
        width = max(map(len, rows))
        ids = torch.tensor([[tokenizer.pad_id] * (width - len(row)) + row for row in rows], device=model.device)

        def collapsed(so_far: torch.Tensor, scores: Any, width: int = width) -> torch.Tensor:
            cycles = [cycle_at_end(row) is not None for row in so_far[:, width:].tolist()]
            return torch.tensor(cycles, device=so_far.device)

        output = model.generate(ids, attention_mask=ids > 0, max_new_tokens=NEW_TOKENS, stopping_criteria=[collapsed])
        count += int((output[:, width:] > tokenizer.sep_id).sum())
    return count
