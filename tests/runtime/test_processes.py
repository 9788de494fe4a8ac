"""Jobs of two processes, on this machine's loopback interface."""

import json
import os
import subprocess
import sys
import time

import pytest
import torch
from commands import MODERN, checkpoint, fit_arguments, fit_keywords, logged, run_process
from mishaps import KilledOnce, Signal, Witness, at_step

import fz as package
from fz import FzError
from fz.cli import main
from fz.runtime.launch import placement

SAME_RUN = {"model__dropout": 0, "evaluation__prompts": 5, "evaluation__max_new_tokens": 8, "evaluation__batch_size": 2}

pytestmark = pytest.mark.usefixtures("loopback")


@pytest.fixture(scope="module")
def single(tmp_path_factory, corpus_file):
    run_dir = tmp_path_factory.mktemp("single")
    assert main(fit_arguments(corpus_file, run_dir, **SAME_RUN)) == 0
    return run_dir


def run_together(commands, environments=({}, {})):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [
        subprocess.Popen(c, env=os.environ | e, **options) for c, e in zip(commands, environments, strict=True)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.terminate()
    return [process.returncode for process in processes], outputs


def slurm_tasks(arguments):
    job = {
        "SLURM_JOB_ID": "41",
        "SLURM_JOB_NAME": "fz",
        "SLURM_NTASKS": "2",
        "SLURM_NNODES": "1",
        "SLURM_NODEID": "0",
    }
    return run_together(
        [[sys.executable, "-m", "fz", *arguments]] * 2, [job | {"SLURM_PROCID": r, "SLURM_LOCALID": r} for r in "01"]
    )


def assert_same_training(run_dir, expected):
    assert logged(run_dir, "train/chars_seen") == logged(expected, "train/chars_seen")
    assert checkpoint(run_dir)["TextDataModule"] == checkpoint(expected)["TextDataModule"]
    for column in ("train/loss", "val/token_loss"):
        found, wanted = (dict(logged(folder, column)) for folder in (run_dir, expected))
        assert found == pytest.approx(wanted, abs=1e-4)


def test_python_moves_a_modern_run_from_one_process_to_two_and_back(fz, corpus_file, tmp_path, monkeypatch, capsys):
    def fit(run_dir="run", **changes):
        return package.fit(run_dir=run_dir, **fit_keywords(corpus_file, **SAME_RUN | MODERN | changes))

    whole = fit("whole")
    with pytest.raises(FzError, match="SIGTERM"):
        fit(trainer__callbacks=[Signal(3, "SIGTERM")])
    monkeypatch.delattr("fz.train.fit.complete_run")  # in this process, Lightning would start pytest again
    only_rank_one = json.loads(at_step(Signal, 7, name="SIGTERM", rank=1))
    with pytest.raises(FzError, match="143"):
        fit(trainer__devices=2, data__num_workers=2, data__micro_batch_size=1, trainer__callbacks=only_rank_one)
    messages = capsys.readouterr().err
    assert (messages.count("2 × cpu"), messages.count("Stopped and saved at step 7")) == (1, 1)
    run = fit(trainer__strategy="ddp")
    assert run.evaluation["bits_per_byte"] == pytest.approx(whole.evaluation["bits_per_byte"], abs=1e-4)
    assert_same_training(tmp_path / "run", tmp_path / "whole")


def test_fz_check_passes_with_two_processes_and_speaks_once(corpus_file, tmp_path):
    _, *options = fit_arguments(corpus_file, tmp_path / "run", trainer__devices=2, data__cache_dir=tmp_path / "cache")
    result = run_process(["check", *options, "--trainer.strategy=fsdp"])
    assert result.returncode == 0, result.stderr
    assert [result.stdout.count(words) for words in ("2 × cpu", "resumed", "under ddp", "will do")] == [1] * 4
    assert not list(tmp_path.iterdir())


def test_two_torchrun_nodes_train_and_evaluate_one_model(corpus_file, single, tmp_path):
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--nproc-per-node=1",
        "--master-addr=127.0.0.1",
    ]
    launcher.append(f"--master-port={os.environ['MASTER_PORT']}")
    arguments = fit_arguments(corpus_file, tmp_path / "run", data__cache_dir=tmp_path / "cache", **SAME_RUN)
    commands = [[*launcher, f"--node-rank={node}", "-m", "fz", *arguments] for node in "01"]
    statuses, outputs = run_together(commands, [{}, {"PYTHONHASHSEED": "7"}])  # so the two order their sets otherwise
    assert statuses == [0, 0], outputs
    assert [("Learning" in output, "Run folder" in output) for output in outputs] == [(True, True), (False, False)]
    assert sum("Staging modules" in output for output in outputs) == 1
    assert_same_training(tmp_path / "run", single)
    assert (tmp_path / "run" / "generations.jsonl").read_text() == (single / "generations.jsonl").read_text()


def test_slurms_warning_saves_on_all_ranks_and_requeues_once(corpus_file, tmp_path, monkeypatch):
    scontrol = tmp_path / "scontrol"
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    warning = at_step(Signal, 3, name="SIGUSR1", rank=1)
    statuses, outputs = slurm_tasks(fit_arguments(corpus_file, tmp_path / "run", trainer__callbacks=warning))
    assert statuses == [0, 0], outputs
    assert (tmp_path / "calls").read_text() == "requeue 41\n"
    assert checkpoint(tmp_path / "run")["global_step"] == 3


def test_each_task_of_srun_trains_runs_of_a_study_by_itself(corpus_file, tmp_path):
    base = fit_keywords(str(corpus_file), model__dropout=0)
    study = {"base": base, "sources": [str(corpus_file)], "codecs": ["baseline", "paper"], "seeds": [1]}
    (tmp_path / "study.json").write_text(json.dumps(study | {"budget": {"steps": 12}}))
    statuses, outputs = slurm_tasks(["compare", f"--config={tmp_path}/study.json", f"--run_dir={tmp_path}/study"])
    assert statuses == [0, 0], outputs
    assert ("".join(outputs).count("1 × cpu"), "2 × cpu" in "".join(outputs)) == (2, False)
    assert main(fit_arguments(corpus_file, tmp_path / "alone", model__dropout=0)) == 0
    assert_same_training(tmp_path / "study" / "modules" / "paper" / "seed-1", tmp_path / "alone")


def test_a_trainer_saves_and_stops_when_its_study_is_killed(corpus_file, tmp_path):
    base = fit_keywords(str(corpus_file), checkpoint__every_steps=10**6, trainer__val_check_interval=10**6)
    study = {"base": base, "sources": [str(corpus_file)], "codecs": ["baseline"], "seeds": [1]}
    (tmp_path / "study.json").write_text(json.dumps(study | {"budget": {"steps": 5000}}))
    run, command = tmp_path / "study" / "modules" / "baseline" / "seed-1", ["compare", "--config=study.json"]
    cold = os.environ | {"PYTHONHASHSEED": "1"}  # killing a warm interpreter would kill its children too
    with subprocess.Popen([sys.executable, "-m", "fz", *command, "--run_dir=study"], cwd=tmp_path, env=cold) as study:
        while study.poll() is None and not ((run / "metrics.csv").exists() and logged(run, "train/loss")):
            time.sleep(0.01)
        study.kill()
    while not (run / "checkpoints" / "last.ckpt").exists():
        time.sleep(0.01)
    assert checkpoint(run)["global_step"] < 5000


def test_all_ranks_stop_when_staging_fails(tmp_path):
    statuses, outputs = slurm_tasks(fit_arguments(tmp_path / "missing.txt", tmp_path / "run"))
    assert statuses == [2, 2]
    assert all("missing.txt" in output and "Traceback" not in output for output in outputs)


def test_two_processes_give_the_figures_of_one_even_with_a_single_document(fz, finished_run, tmp_path):
    (tmp_path / "one.py").write_text("".join(f"def getName{n}(value):\n    return value\n" for n in range(3)))
    arguments = ["evaluate", finished_run, "--source=one.py", "--split=all", "--json", "--accelerator=cpu"]
    arguments += ["--max_new_tokens=8", "--batch_size=2", "--temperature=1"]
    one, two = json.loads(fz(*arguments).out), run_process([*arguments, "--devices=2"])
    assert two.returncode == 0, two.stderr
    two = json.loads(two.stdout)
    assert (one["num_documents"], one["num_prompts"], one.keys()) == (1, 3, two.keys())
    numbers = [key for key, value in one.items() if isinstance(value, float | int)]
    assert [two[key] for key in numbers] == pytest.approx([one[key] for key in numbers], rel=1e-9)


def test_a_command_in_a_batch_script_without_srun_runs_alone(fz, corpus_file, monkeypatch):
    script = {"ENVIRONMENT": "BATCH", "SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_PROCID": "0"}
    for name, value in script.items():
        monkeypatch.setenv(name, value)
    assert "1 × cpu" in fz(*fit_arguments(corpus_file, "run", trainer__max_steps=1, trainer__devices=None)).err
    assert fz("evaluate", "run", "--prompts=0").status == 0


def test_two_processes_share_muons_work_and_no_step_waits_for_a_device(fz, corpus_file, tmp_path):
    changes = MODERN | {"model__dropout": 0, "model__num_layers": 2, "data__codec": "compound", "trainer__max_steps": 4}
    changes |= {"trainer__log_every_n_steps": 4, "checkpoint__every_steps": 4, "evaluation__tasks": "typos"}
    for name, devices in (("one", 1), ("two", 2)):
        witness = at_step(Witness, 3, name=str(tmp_path / name))
        result = run_process(
            fit_arguments(corpus_file, tmp_path / name, trainer__devices=devices, trainer__callbacks=witness, **changes)
        )
        assert result.returncode == 0, result.stderr
    alone, first, second = (json.loads((tmp_path / name).read_text()) for name in ("one-0", "two-0", "two-1"))
    # Each layer has 7 matrices. The head has 4, of which no two are alike, so that both processes do those.
    assert (alone["matrices"], first["matrices"], second["matrices"]) == (14 + 4, 7 + 4, 7 + 4)
    assert first["readers"] == second["readers"] == ["_check_losses"]  # which a GPU is spared: see test_another_device
    one, two = (checkpoint(tmp_path / name)["state_dict"] for name in ("one", "two"))
    torch.testing.assert_close(two, one, atol=2e-3, rtol=0)
    one, two = (
        json.loads((tmp_path / name / "evaluation.json").read_text())["tasks"]["typos"] for name in ("one", "two")
    )
    assert (two["num_items"], two["answer_bits"]) == (one["num_items"], pytest.approx(one["answer_bits"], rel=1e-4))


def test_a_job_under_torchrun_that_loses_a_worker_goes_on_by_itself(corpus_file, single, tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--max-restarts=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={os.environ['MASTER_PORT']}", "-m", "fz"]
    kill = at_step(KilledOnce, 6, name=str(tmp_path / "killed"), rank=1)
    result = run_process(fit_arguments(corpus_file, tmp_path / "run", trainer__callbacks=kill, **SAME_RUN), launcher)
    assert (result.returncode, "Resuming from step 4" in result.stderr) == (0, True), result.stderr
    assert_same_training(tmp_path / "run", single)


@pytest.mark.parametrize(("step", "processes"), [("0", 2), ("4294967290", 1)], ids=["srun", "the shell"])
def test_srun_inside_salloc_is_one_job(step, processes, monkeypatch):
    job = {"JOB_NAME": "interactive", "NTASKS": "2", "PROCID": "0", "STEP_ID": step, "NTASKS_PER_NODE": "2"}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert placement("cpu", "auto")["devices"] == processes


def test_all_ranks_of_a_launcher_stage_one_corpus_and_one_speaks(corpus_file, tmp_path):
    statuses, outputs = slurm_tasks(["corpus", str(corpus_file), f"--cache_dir={tmp_path}"])
    assert (statuses, ["Fingerprint" in output for output in outputs]) == ([0, 0], [True, False])
    assert sum("Staging modules" in output for output in outputs) == 1
