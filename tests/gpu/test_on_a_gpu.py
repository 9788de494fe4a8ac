"""What only a GPU can show. `make gpu` runs these, and its rehearsal takes the CPU for the GPU."""

import json
import os

import pytest
import torch
from commands import MODERN, fit_arguments, logged, run_process

from fz.cli import main
from fz.codec.codec import PRESETS

ACCELERATOR = os.environ.get("FZ_TEST_ACCELERATOR")
SAME = MODERN | {"model__dropout": 0, "model__learning_rate": 0.002, "trainer__max_steps": 6, "trainer__devices": 1}

pytestmark = pytest.mark.skipif(not ACCELERATOR, reason="`make gpu` runs these")


def arguments(corpus_file, folder, **changes):
    return fit_arguments(corpus_file, folder, **SAME | {"trainer__accelerator": ACCELERATOR} | changes)


def losses(folder):
    scores = json.loads((folder / "evaluation.json").read_text())
    return [*(loss for _, loss in logged(folder, "train/loss")), scores["bits_per_byte"]]


@pytest.fixture(scope="module")
def on_cpu(corpus_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cpu")
    assert main(arguments(corpus_file, folder, trainer__accelerator="cpu")) == 0
    return losses(folder)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
def test_each_precision_gives_the_cpus_losses(precision, on_cpu, corpus_file, tmp_path):
    assert main(arguments(corpus_file, tmp_path, trainer__precision=precision)) == 0
    assert losses(tmp_path) == pytest.approx(on_cpu, rel=0.02)  # Muon is in bfloat16 on a GPU, whatever the precision


def test_the_gpu_config_gives_the_cpus_losses(on_cpu, corpus_file, tmp_path):
    assert main([*arguments(corpus_file, tmp_path), "--config=gpu"]) == 0
    assert losses(tmp_path) == pytest.approx(on_cpu, rel=0.02)


def test_a_stopped_run_resumes_to_the_same_losses(corpus_file, tmp_path):
    for name, limit in (("whole", None), ("resumed", "00:00:00:00"), ("resumed", None)):
        assert main(arguments(corpus_file, tmp_path / name, model__dropout=0.1, trainer__max_time=limit)) == 0
    assert losses(tmp_path / "resumed") == pytest.approx(losses(tmp_path / "whole"), rel=1e-3)


@pytest.mark.parametrize("codec", PRESETS)
def test_each_preset_learns_scores_a_task_and_generates_nothing_malformed(codec, corpus_file, tmp_path):
    evaluation = {"prompts": 8, "max_new_tokens": 12, "temperature": 1.0, "tasks": "last-word"}
    changes = {f"evaluation__{name}": value for name, value in evaluation.items()}
    assert main(arguments(corpus_file, tmp_path, data__codec=codec, **changes)) == 0
    scores, (first, *_, last, _) = json.loads((tmp_path / "evaluation.json").read_text()), losses(tmp_path)
    assert (scores["constraint"], scores["malformed_pct"], last < first) == ("grammar", 0, True)
    assert scores["tasks"]["last-word"]["answer_bits"] > 0


@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_two_devices_give_the_losses_of_one(strategy, on_cpu, corpus_file, tmp_path):
    if ACCELERATOR == "cuda" and torch.cuda.device_count() < 2:
        pytest.skip("NCCL needs two GPUs")
    result = run_process(arguments(corpus_file, tmp_path, trainer__devices=2, trainer__strategy=strategy))
    assert result.returncode == 0, result.stderr
    assert losses(tmp_path) == pytest.approx(on_cpu, rel=0.02)
