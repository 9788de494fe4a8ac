"""Studies on the real `fz fit`, with a very small corpus and model."""

import csv
import json
import os
import random
import signal
import subprocess
import time

import yaml
from study.made_up_runs import write_study

import fz
from fz.cli import main
from fz.data.staged.index import Index
from fz.data.staged.staging import stage
from fz.study.definition import load_study

BUDGET_CHARS = 8_000
TIMED = dict.fromkeys(("seconds", "generated_chars_per_second"))
BASE = {
    "data": {"vocab_size": 700, "context_length": 16, "global_batch_size": 2, "max_validation_chars": 600},
    "model": {"num_layers": 1, "width": 16, "num_heads": 2, "learning_rate": 0.01},
    "trainer": {"val_check_interval": 50, "log_every_n_steps": 1, "accelerator": "cpu"},
    "checkpoint": {"every_steps": 20},
    "evaluation": {"prompts": 2, "max_new_tokens": 8},
}


def write_corpus(path):
    words = "The river Anna walked past NASA and café doors while Boris read slowly ... aloud".split()  # noqa: SIM905
    choices = random.Random(0).choices
    path.write_text("".join(json.dumps({"text": " ".join(choices(words, k=40))}) + "\n" for _ in range(120)))


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_killed_study_resumes_to_the_same_results_at_equal_characters(tmp_path, capsys, warm_python):
    write_corpus(tmp_path / "text.jsonl")
    sources = [str(tmp_path / "text.jsonl")]
    config = write_study(tmp_path, sources=sources, seeds=[1], budget={"chars": BUDGET_CHARS})
    (tmp_path / "base.yaml").write_text(yaml.safe_dump(BASE))
    command = ["compare", "--config", config, "--run_dir"]
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    assert main([*command, str(whole)]) == 0

    second = killed / "text" / "paper" / "seed-1"
    with subprocess.Popen([warm_python, "-m", "fz", *command, killed], start_new_session=True) as study:
        try:
            while study.poll() is None and not (second / "checkpoints" / "last.ckpt").exists():
                time.sleep(0.005)
        finally:
            os.killpg(study.pid, signal.SIGKILL)
    assert not (second / "evaluation.json").exists()
    capsys.readouterr()
    assert main([*command, str(killed)]) == 0
    log = capsys.readouterr().err
    assert "Resuming from step" in log
    assert "Training text/baseline" not in log

    expected, resumed = ([row | TIMED for row in read_rows(folder / "results.csv")] for folder in (whole, killed))
    assert resumed == expected
    assert all(row["collapsed_pct"] and row["unconstrained_collapsed_pct"] for row in resumed)

    baseline, paper = resumed
    assert int(paper["steps"]) > int(baseline["steps"])
    last_steps = []
    for row in resumed:
        before, after = (int(r["train/chars_seen"]) for r in read_rows(killed / row["folder"] / "metrics.csv")[-2:])
        assert before < BUDGET_CHARS <= after == int(row["chars_seen"])
        last_steps.append(after - before)
    assert abs(int(paper["chars_seen"]) - int(baseline["chars_seen"])) < max(last_steps)


def test_a_trial_never_reads_the_validation_text(tmp_path, monkeypatch):
    write_corpus(tmp_path / "text.jsonl")
    entries = {"sources": [str(tmp_path / "text.jsonl")], "tune": {"model.learning_rate": [0.01, 0.02]}}
    config = write_study(tmp_path, settings={"data.validation_fraction": 0.1}, **entries)
    (tmp_path / "base.yaml").write_text(yaml.safe_dump(BASE))
    study = load_study(config, tmp_path)
    trial, seed = study.tasks[0], study.runs[0]
    parts = stage(seed.describe().data).validation.parts.tolist()
    validation_rows = {row for _, first, count, *_ in parts for row in range(first, first + count)}

    rows_read, read = set(), Index.text
    monkeypatch.setattr(Index, "text", lambda store, row: rows_read.add(row) or read(store, row))
    assert fz.fit(trial.describe().as_config(), run_dir=trial.folder).evaluation["split"] == "tuning"
    assert rows_read
    assert not rows_read & validation_rows
    fz.fit(seed.describe().as_config(), run_dir=seed.folder)
    assert rows_read & validation_rows
