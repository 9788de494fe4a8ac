"""The strategy `fsdp`, on CPU processes. One process alone gives the losses that DDP would."""

import json
import shutil

import pytest
import torch
from commands import MODERN, checkpoint, fit_arguments, logged, run_process
from mishaps import FullDisk, KilledOnce, Signal, at_step
from small_models import save_llama

from fz import evaluate

pytestmark = pytest.mark.usefixtures("loopback")
SAME = {"model__dropout": 0, "model__num_layers": 3, "model__learning_rate": 0.002, "trainer__max_steps": 8}
SAME |= {"evaluation__prompts": 3, "evaluation__max_new_tokens": 4, "evaluation__batch_size": 2}
RECIPES = {
    "gpt2-adamw": {"data__micro_batch_size": 1},
    "compound-muon": MODERN | {"data__codec": "compound", "model__gradient_checkpointing": True},
}


def assert_same(first, second):
    for column in ("train/loss", "train/grad_norm", "val/token_loss"):
        assert dict(logged(first, column)) == pytest.approx(dict(logged(second, column)), rel=1e-5)
    found, wanted = (json.loads((folder / "evaluation.json").read_text()) for folder in (first, second))
    assert found["bits_per_byte"] == pytest.approx(wanted["bits_per_byte"], rel=1e-5)
    assert (first / "generations.jsonl").read_text() == (second / "generations.jsonl").read_text()


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_it_gives_the_same_losses_through_a_kill_a_full_disk_and_other_layouts(recipe, fz, corpus_file, tmp_path):
    def job(devices, strategy, callbacks=None):
        layout = {"trainer__devices": devices, "trainer__strategy": strategy, "trainer__callbacks": callbacks}
        return run_process(fit_arguments(corpus_file, tmp_path / "run", **SAME | recipe | layout))

    assert fz(*fit_arguments(corpus_file, "whole", **SAME | recipe)).status == 0
    killed = job(4 if "data__codec" in recipe else 2, "fsdp", at_step(KilledOnce, 3, name=str(tmp_path / "x"), rank=1))
    assert (killed.returncode, "Traceback" in killed.stderr) == (75, False), killed.stderr
    if "data__codec" in recipe:
        stop = at_step(Signal, 3, name="SIGTERM")
        assert fz(*fit_arguments(corpus_file, "run", **SAME | recipe, trainer__callbacks=stop)).status == 143
    else:
        full = job(2, "fsdp", at_step(FullDisk, 3))
        assert (full.returncode, "Free some space" in full.stderr) == (2, True), full.stderr
        assert checkpoint(tmp_path / "run")["global_step"] == 2
    stored = checkpoint(tmp_path / "run")
    stored["fz"]["network"]["transformers_version"] = "5.0.0"
    torch.save(stored, tmp_path / "run" / "checkpoints" / "last.ckpt")
    last = job(2, "fsdp")
    assert (last.returncode, "Resuming" in last.stderr) == (0, True), last.stderr
    assert_same(tmp_path / "run", tmp_path / "whole")

    stored, wanted = (checkpoint(tmp_path / name) for name in ("run", "whole"))
    torch.testing.assert_close(stored["state_dict"], wanted["state_dict"], atol=2e-3, rtol=0)
    assert fz("export", "run", "model").status == 0
    score = json.loads((tmp_path / "run" / "evaluation.json").read_text())["bits_per_byte"]
    assert evaluate("model", source=str(corpus_file), prompts=0)["bits_per_byte"] == pytest.approx(score)


def test_in_bfloat16_it_learns_alike_and_is_evaluated_in_float32(fz, corpus_file, tmp_path):
    assert fz(*fit_arguments(corpus_file, "whole", **SAME)).status == 0
    layout = {"trainer__devices": 2, "trainer__strategy": "fsdp", "trainer__precision": "bf16-mixed"}
    result = run_process(fit_arguments(corpus_file, tmp_path / "run", **SAME | layout))
    assert result.returncode == 0, result.stderr
    found, wanted = (dict(logged(tmp_path / name, "train/loss")) for name in ("run", "whole"))
    assert found == pytest.approx(wanted, rel=0.01)
    score = json.loads((tmp_path / "run" / "evaluation.json").read_text())["bits_per_byte"]
    assert evaluate("run", prompts=0)["bits_per_byte"] == pytest.approx(score)


def test_it_starts_from_another_model_and_stops_on_a_signal(fz, corpus_file, tmp_path):
    recipe = {name: value for name, value in SAME.items() if name != "model__num_layers"}
    recipe |= {"init_from": save_llama(tmp_path / "llama"), "data__micro_batch_size": "largest"}
    assert fz(*fit_arguments(corpus_file, "whole", **recipe)).status == 0
    arguments = fit_arguments(corpus_file, tmp_path / "run", **recipe, trainer__devices=2, trainer__strategy="fsdp")
    stopped = run_process([*arguments, f"--trainer.callbacks={at_step(Signal, 7, name='SIGTERM', rank=1)}"])
    assert (stopped.returncode, "saved at step 7" in stopped.stderr) == (143, True), stopped.stderr
    shutil.rmtree(tmp_path / "llama")
    assert fz(*fit_arguments(corpus_file, "run", **recipe)).status == 0
    assert_same(tmp_path / "run", tmp_path / "whole")
