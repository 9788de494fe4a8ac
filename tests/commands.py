"""Run `fz`, in this process where that is enough, and read what a run wrote."""

import csv
import subprocess
import sys

import torch

from fz.runtime.config_files import nest

FZ = [sys.executable, "-m", "fz"]
SMALL_RUN = {
    "data.vocab_size": 800,
    "data.context_length": 48,
    "data.global_batch_size": 4,
    "data.max_validation_chars": 2000,
    "model.num_layers": 1,
    "model.width": 32,
    "model.num_heads": 2,
    "model.learning_rate": 0.01,
    "trainer.accelerator": "cpu",
    "trainer.max_steps": 12,
    "trainer.log_every_n_steps": 1,
    "trainer.val_check_interval": 5,
    "checkpoint.every_steps": 2,
    "evaluation.prompts": 0,
}
MODERN = {"model__architecture": "modern", "model__optimizer": "muon", "model__embedding": "composed"}


def fit_arguments(source, run_dir, **changes):
    """Return the arguments of a very small run. In `changes`, two underscores stand for a dot."""
    settings = SMALL_RUN | {"data.source": source, "run_dir": run_dir}
    settings |= {name.replace("__", "."): value for name, value in changes.items()}
    if any(name.startswith("budget.") for name in settings):
        del settings["trainer.max_steps"]
    learns_nothing = settings.get("data.tokenizer") or settings.get("data.codec") == "bytes"
    unused = ["data.vocab_size"] if learns_nothing or ("init_from" in settings and "data.codec" not in settings) else []
    unused += ["model.num_layers", "model.width", "model.num_heads"] * ("init_from" in settings)
    if "init_from" in settings:
        settings.setdefault("evaluation.retention", "null")
    settings |= {name: None for name in unused if name.replace(".", "__") not in changes}
    return ["fit", *(f"--{name}={value}" for name, value in settings.items() if value is not None)]


def fit_keywords(source, **changes):
    """Return the same run as keywords of `fz.fit`."""
    dotted = {name.replace("__", "."): value for name, value in changes.items()}
    return nest(SMALL_RUN | {"data.source": source} | dotted)


def run_process(arguments, prefix=None, **options):
    prefix = prefix or [sys.executable, "-m", "fz"]
    return subprocess.run([*prefix, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def checkpoint(run_dir, name="last"):
    return torch.load(run_dir / "checkpoints" / f"{name}.ckpt", weights_only=True)


def same_weights(first, second):
    a, b = (checkpoint(run_dir)["state_dict"] for run_dir in (first, second))
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


def logged(run_dir, column):
    """Return the filled cells of one column of metrics.csv, as (step, value) pairs."""
    with (run_dir / "metrics.csv").open() as file:
        return [(int(row["step"]), float(row[column])) for row in csv.DictReader(file) if row[column]]
