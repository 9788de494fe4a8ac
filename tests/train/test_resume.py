import json
import resource
import shutil
import signal
import subprocess

import pytest
from commands import MODERN, checkpoint, fit_arguments, logged, same_weights
from filelock import FileLock
from mishaps import Divergence, FullDisk, Signal, SignalAfterTheLastSave, SignalInValidation, at_step

from fz.cli import main

STEPS = list(range(1, 13))
# Each child is killed at the next of these moments. Forking spares importing torch for each of them.
KILLS = """
import os, signal, sys, torch
import fz.train.fit
from fz.cli import main
from fz.data import tokenizer_cache
from fz.data.staged import staging
from fz.models import module

def die(*arguments, **options):
    os.kill(os.getpid(), signal.SIGKILL)

def in_step(self, optimizer, original=module.LanguageModel.on_before_optimizer_step):
    return die() if self.meter.spent.steps == 5 else original(self, optimizer)

def in_save(state, file, original=torch.save):
    if state["global_step"] < 8:
        return original(state, file)
    file.write(b"half a checkpoint")
    file.flush()
    die()

for owner, name, stand_in in [
    (staging, "write_splits", die),
    (tokenizer_cache, "learn_vocabulary", die),
    (module.LanguageModel, "on_before_optimizer_step", in_step),
    (torch, "save", in_save),
    (fz.train.fit, "evaluate_run", die),
]:
    if (child := os.fork()) == 0:
        setattr(owner, name, stand_in)
        os._exit(main(sys.argv[1:]))
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory, corpus_file):
    run_dir = tmp_path_factory.mktemp("uninterrupted")
    assert main(fit_arguments(corpus_file, run_dir)) == 0
    return run_dir


def assert_same_run(run_dir, expected):
    assert same_weights(run_dir, expected)
    for column in ("train/loss", "train/chars_seen", "val/token_loss"):
        assert logged(run_dir, column) == logged(expected, column)
    assert [step for step, _ in logged(run_dir, "train/loss")] == STEPS
    assert [step for step, _ in logged(run_dir, "val/token_loss")] == [5, 10, 12]
    assert checkpoint(run_dir, "best")["global_step"] == checkpoint(expected, "best")["global_step"]
    scores = [json.loads((folder / "evaluation.json").read_text())["token_loss"] for folder in (run_dir, expected)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-12)


@pytest.mark.parametrize(
    ("recipe", "is_mixed"), [({}, False), (MODERN, False), ({}, True)], ids=["gpt2", "modern", "mixture"]
)
def test_kills_at_any_moment_end_in_the_same_weights_bit_for_bit(
    recipe, is_mixed, fz, corpus_file, tmp_path, warm_python
):
    uninterrupted, source = tmp_path / "uninterrupted", corpus_file
    if is_mixed:
        (tmp_path / "sums.txt").write_text("".join(f"{n} and {n} make {2 * n}.\n" for n in range(400)))
        source = json.dumps([str(corpus_file), {"source": "sums.txt", "separator": "line", "weight": 2}])
    assert fz(*fit_arguments(source, uninterrupted, **recipe)).status == 0
    arguments = fit_arguments(source, tmp_path / "run", data__cache_dir=tmp_path / "cache", **recipe)
    statuses = subprocess.check_output([warm_python, "-c", KILLS, *arguments], text=True, timeout=300)
    assert statuses.split() == ["-9"] * 5
    result = fz(*arguments)
    assert (result.status, "only the evaluation is missing" in result.err) == (0, True)
    assert_same_run(tmp_path / "run", uninterrupted)
    assert not list((tmp_path / "run").rglob("*.partial"))


def test_each_stop_signal_saves_at_the_next_step(fz, corpus_file, uninterrupted, tmp_path):
    for name, step in [("SIGINT", 3), ("SIGTERM", 5), ("SIGUSR1", 9)]:
        mishap = at_step(Signal, step, name=name)
        result = fz(*fit_arguments(corpus_file, "run", trainer__callbacks=mishap, data__num_workers=2))
        assert (result.status, f"saved at step {step}." in result.err) == (128 + getattr(signal, name), True)
        assert checkpoint(tmp_path / "run")["global_step"] == step
    assert "Resuming from step 9" in fz(*fit_arguments(corpus_file, "run")).err
    assert_same_run(tmp_path / "run", uninterrupted)


def test_max_time_limits_one_job_and_not_the_run(fz, corpus_file, tmp_path):
    for step in (1, 2):
        assert fz(*fit_arguments(corpus_file, "run", trainer__max_time="00:00:00:00")).status == 0
        assert checkpoint(tmp_path / "run")["global_step"] == step
    assert not (tmp_path / "run" / "evaluation.json").exists()


def test_intervals_count_optimizer_steps_whatever_the_micro_batch(fz, corpus_file, tmp_path):
    losses = []
    for size in (1, 2, 4):
        assert fz(*fit_arguments(corpus_file, f"run{size}", data__micro_batch_size=size, model__dropout=0)).status == 0
        assert [step for step, _ in logged(tmp_path / f"run{size}", "val/token_loss")] == [5, 10, 12]
        losses.append([loss for _, loss in logged(tmp_path / f"run{size}", "train/loss")])
    assert losses[0] == pytest.approx(losses[2], abs=1e-4)
    assert losses[1] == pytest.approx(losses[2], abs=1e-4)


def test_a_loss_that_is_not_finite_stops_the_run_and_spares_the_checkpoint(refused, corpus_file, tmp_path):
    message = refused(*fit_arguments(corpus_file, "run", trainer__callbacks=at_step(Divergence, 4)))
    assert "not finite by step 4" in message
    stored = checkpoint(tmp_path / "run")
    assert stored["global_step"] == 2
    assert all(tensor.isfinite().all() for tensor in stored["state_dict"].values())


def test_a_full_disk_spares_the_last_checkpoint(fz, refused, corpus_file, uninterrupted, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        message = refused(*fit_arguments(corpus_file, "run", trainer__callbacks=at_step(FullDisk, 4)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Cannot write run/checkpoints/last.ckpt: File too large" in message
    assert [path.name for path in (tmp_path / "run" / "checkpoints").iterdir()] == ["last.ckpt"]
    assert fz(*fit_arguments(corpus_file, "run")).status == 0
    assert_same_run(tmp_path / "run", uninterrupted)


def test_a_second_job_is_kept_out_of_the_folder(refused, corpus_file, uninterrupted):
    with FileLock(uninterrupted / ".lock"):
        assert "Another job" in refused(*fit_arguments(corpus_file, uninterrupted))


def test_the_source_may_move_between_jobs_but_not_change(fz, refused, corpus_file, uninterrupted, tmp_path):
    assert fz(*fit_arguments(corpus_file, "run", trainer__max_time="00:00:00:00")).status == 0
    moved = shutil.copy(corpus_file, tmp_path / "moved.jsonl")
    (tmp_path / "changed.jsonl").write_text(moved.read_text().replace("None", "Nope", 1))
    assert "is not the text" in refused(*fit_arguments("changed.jsonl", "run"))
    assert fz(*fit_arguments(moved, "run")).status == 0
    assert_same_run(tmp_path / "run", uninterrupted)


def test_a_budget_in_seconds_ends_the_run_at_the_first_step_past_it(fz, corpus_file, tmp_path):
    assert fz(*fit_arguments(corpus_file, "run", budget__seconds=1, trainer__val_check_interval=1000)).status == 0
    seconds = [value for _, value in logged(tmp_path / "run", "train/seconds")]
    assert all(value <= 1 for value in seconds[:-1])
    assert seconds[-1] >= 1


def test_a_run_inside_its_source_folder_resumes(fz, corpus_file, tmp_path):
    shutil.copy(corpus_file, tmp_path)
    assert fz(*fit_arguments(".", None, trainer__max_time="00:00:00:00")).status == 0
    assert "Resuming from step 1" in fz(*fit_arguments(".", None)).err


def test_a_signal_does_not_wait_for_a_long_validation(fz, corpus_file, uninterrupted, tmp_path, monkeypatch):
    monkeypatch.setattr("fz.data.evaluation_spans.document_batches.__defaults__", (1,))
    mishap = at_step(SignalInValidation, 0, name="SIGTERM")
    assert fz(*fit_arguments(corpus_file, "run", trainer__callbacks=mishap)).status == 143
    assert (checkpoint(tmp_path / "run")["global_step"], logged(tmp_path / "run", "val/token_loss")) == (5, [])
    assert fz(*fit_arguments(corpus_file, "run")).status == 0
    assert same_weights(tmp_path / "run", uninterrupted)


def test_a_signal_between_training_and_evaluation_is_not_lost(fz, corpus_file, tmp_path):
    mishap = at_step(SignalAfterTheLastSave, 0, name="SIGINT")
    assert fz(*fit_arguments(corpus_file, "run", trainer__callbacks=mishap)).status == 130
    assert not (tmp_path / "run" / "evaluation.json").exists()


def test_a_damaged_last_checkpoint_is_refused_and_the_best_takes_over(
    fz, refused, corpus_file, uninterrupted, tmp_path
):
    fz(*fit_arguments(corpus_file, "run", trainer__callbacks=at_step(Signal, 8, name="SIGINT")))
    last = tmp_path / "run" / "checkpoints" / "last.ckpt"
    data = bytearray(last.read_bytes())
    data[len(data) // 2] ^= 1
    last.write_bytes(data)
    assert "goes on from best.ckpt" in refused(*fit_arguments(corpus_file, "run"))
    last.unlink()
    assert "data.codec" in refused(*fit_arguments(corpus_file, "run", data__codec="fused"))
    assert "Resuming from step 5" in fz(*fit_arguments(corpus_file, "run")).err
    assert_same_run(tmp_path / "run", uninterrupted)


def test_a_finished_run_does_not_pass_for_one_on_changed_text(fz, refused, corpus_file, tmp_path):
    source = shutil.copy(corpus_file, tmp_path / "text.jsonl")
    arguments = fit_arguments(source, "run", trainer__max_steps=1)
    assert fz(*arguments).status == 0
    source.write_text(source.read_text() + '{"text": "One more."}')
    assert "is not the text" in refused(*arguments)
    source.unlink()
    assert "already finished" in fz(*arguments).err


def test_a_run_outlives_the_model_that_it_began_with(fz, corpus_file, finished_run, tmp_path):
    arguments = fit_arguments(corpus_file, "run", init_from=shutil.copytree(finished_run, tmp_path / "base"))
    assert fz(*arguments, "--trainer.max_time=00:00:00:00").status == 0
    shutil.rmtree(tmp_path / "base")
    assert "Resuming from step 1" in fz(*arguments).err


def test_training_goes_on_when_nobody_reads_its_log(corpus_file, uninterrupted, tmp_path, warm_python):
    command = [warm_python, "-m", "fz", *fit_arguments(corpus_file, tmp_path)]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        process.stderr.close()
    assert process.returncode == 0
    assert same_weights(tmp_path, uninterrupted)


def test_the_last_checkpoints_are_kept_and_stand_in_for_a_lost_one(fz, corpus_file, uninterrupted, tmp_path):
    run, arguments = tmp_path / "run", fit_arguments(corpus_file, "run", checkpoint__keep=2)
    fz(*arguments, f"--trainer.callbacks={at_step(Signal, 9, name='SIGINT')}")
    (run / "checkpoints" / "last.ckpt").unlink()
    assert "goes on from step-9.ckpt" in fz(*arguments).err
    steps = {path.stem: checkpoint(run, path.stem)["global_step"] for path in (run / "checkpoints").iterdir()}
    assert steps == {"step-10": 10, "step-12": 12, "last": 12, "best": 12}
    assert_same_run(run, uninterrupted)


def test_a_larger_budget_trains_a_finished_run_further(fz, refused, corpus_file, uninterrupted, tmp_path):
    run = shutil.copytree(uninterrupted, tmp_path / "run")
    result = fz(*fit_arguments(corpus_file, run, trainer__max_steps=20))
    assert "learning rate goes from 0 to 0.00444" in result.err  # 8 of the 18 steps after the warm-up are left
    assert logged(run, "train/loss")[:12] == logged(uninterrupted, "train/loss")
    assert logged(run, "train/learning_rate")[12:] == [(n, pytest.approx(0.01 * (21 - n) / 18)) for n in range(13, 21)]
    before, after = (json.loads((at / "evaluation.json").read_text()) for at in (run / "evaluations" / "step-12", run))
    assert before == json.loads((uninterrupted / "evaluation.json").read_text())
    assert (after["training"]["steps"], after["training"]["extended"]) == (20, [12])
    assert after["bits_per_byte"] < before["bits_per_byte"]
    assert "already finished" in fz(*fit_arguments(corpus_file, run, trainer__max_steps=20)).err
    assert "max_steps was 20 and is now 12" in refused(*fit_arguments(corpus_file, run))
    assert "budget.chars" in refused(*fit_arguments(corpus_file, run, budget__chars=10**6))


def test_a_larger_budget_without_a_folder_names_the_run_that_it_could_extend(fz, corpus_file, tmp_path):
    fz(*fit_arguments(corpus_file, None, trainer__max_steps=1))
    [first] = (tmp_path / "runs").iterdir()
    assert f"add --run_dir runs/{first.name}" in fz(*fit_arguments(corpus_file, None, trainer__max_steps=2)).err
