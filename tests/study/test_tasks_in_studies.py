import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
from commands import SMALL_RUN
from scipy import stats
from study.made_up_runs import finish, write_study

import fz as package
from fz.errors import FzError
from fz.eval.interface import summarize_items
from fz.eval.tasks.built_in import LastWordTask
from fz.study.definition import load_study
from fz.study.findings import gather

DRAW = np.random.default_rng(0)
HARDNESS, GAINS = DRAW.uniform(5, 25, 200), DRAW.normal(0.3, 1, 200)
SEED_SHIFTS = {"baseline": [0.0, 0.01, -0.02], "paper": [0.02, -0.01, 0.0]}


def finished_study(folder, *, other_items=False, clusters=None, name="last-word", **entries):
    """`paper` needs fewer bits for the answers and more for the text. Both arms guess."""
    config = write_study(folder, settings={"evaluation.tasks": "last-word"}, **entries)
    study = load_study(config, folder)
    for run in study.runs:
        is_paper = run.arm.name == "paper"
        bits = HARDNESS - GAINS * is_paper + SEED_SHIFTS[run.arm.name][run.seed - 1]
        rows = [
            {"accuracy_pct": index % 2, "accuracy_norm_pct": 0, "chance_pct": 0.5, "answer_bits": value}
            for index, value in enumerate(bits)
        ]
        task = summarize_items(
            SimpleNamespace(name=name, figures=LastWordTask.figures),
            [other_items and is_paper] * 200,
            rows,
            clusters=clusters,
        )
        finish(run, 2 + is_paper / 10 + run.seed / 1000, passes=0.9 + is_paper / 5, **task.facts)
        (run.folder / "tasks.jsonl").write_text(task.files["tasks.jsonl"])
    return config, study


def test_a_tasks_interval_covers_its_items_and_the_seeds(tmp_path):
    findings = gather(finished_study(tmp_path)[1])
    [bits] = [comparison for comparison in findings.secondary if comparison.measure.key == "last-word/answer_bits"]
    of_items = stats.ttest_1samp(GAINS, 0).confidence_interval()
    of_seeds = stats.ttest_ind(*SEED_SHIFTS.values(), equal_var=False).confidence_interval(0.975)
    expected = math.hypot(*((interval.high - interval.low) / 2 for interval in (of_items, of_seeds)))
    assert (bits.interval[1] - bits.interval[0]) / 2 == pytest.approx(expected)
    assert (bits.verdict, findings.primary[0].verdict) == ("better", "worse")


def test_a_tasks_interval_counts_clusters(tmp_path):
    findings = gather(finished_study(tmp_path, clusters=[index // 20 for index in range(200)])[1])
    [bits] = [comparison for comparison in findings.secondary if comparison.measure.key == "last-word/answer_bits"]
    assert bits.uncertainty.text == pytest.approx((stats.sem(GAINS.reshape(10, 20).mean(1)), 9))


def test_a_tasks_name_stays_text_in_the_table_and_in_both_reports(tmp_path):
    package.compare(finished_study(tmp_path, name="=A1|<b>$x^$*")[0], run_dir=tmp_path, report_only=True)
    assert ",'=A1|<b>$x^$*/answer_bits," in (tmp_path / "results.csv").read_text()
    assert ["<b>" in (tmp_path / page).read_text() for page in ("report.html", "report.md")] == [False, False]
    assert r"=A1\|&lt;b&gt;\$x^\$\*" in (tmp_path / "report.md").read_text()


def test_primary_names_the_figure_that_decides_and_the_report_tells_of_chance_and_passes(tmp_path):
    config, _ = finished_study(tmp_path, primary="last-word/answer_bits")
    result = package.compare(config, run_dir=tmp_path, report_only=True)
    [verdict] = result.verdicts
    assert (verdict["figure"], verdict["verdict"]) == ("last-word/answer_bits", "better")
    assert [verdict[key] for key in ("passes", "control_passes", "vocab_size")] == pytest.approx([1.1, 0.9, 4096])
    assert "in bits of the right answer on last-word" in result.summary
    for page in ("report.html", "report.md"):
        text = (tmp_path / page).read_text()
        assert "all arms are at chance in last-word" in text
        assert "paper repeats text (1.10 passes) and baseline does not" in text
    with pytest.raises(FzError, match="have no task typos"):
        load_study(write_study(tmp_path, primary="typos"))


def test_runs_that_had_other_items_get_no_verdict(tmp_path):
    [comparison] = gather(finished_study(tmp_path, other_items=True, primary="last-word/answer_bits")[1]).primary
    assert (comparison.verdict, "not given the same items" in comparison.obstacle) == ("none", True)


def test_a_study_estimates_its_time_trains_on_two_devices_and_gains_a_task(fz, corpus_file, tmp_path):
    settings = {name: value for name, value in SMALL_RUN.items() if name != "trainer.max_steps"}
    config = write_study(tmp_path, sources=[str(corpus_file)], seeds=[1], budget={"steps": 3}, settings=settings)
    assert "Expected time on this machine: about 2" in fz("compare", "--config", config, "--dry_run").err
    for name, devices in (("together", 2), ("in-turn", 1)):
        assert fz("compare", "--config", config, "--run_dir", name, "--devices", devices).status == 0
    assert fz("compare", "--config", config, "--run_dir", "together", "--rescore", "--tasks", "typos").status == 0
    together, in_turn = (
        json.loads((tmp_path / name / "modules/paper/seed-1/evaluation.json").read_text())
        for name in ("together", "in-turn")
    )
    assert together["bits_per_byte"] == pytest.approx(in_turn["bits_per_byte"], rel=1e-6)
    assert "typos: Accuracy %" in (tmp_path / "together" / "report.md").read_text()


def test_a_study_extends_another_from_any_folder(tmp_path):
    (tmp_path / "deep").mkdir()
    write_study(tmp_path / "deep", settings={"data": {"vocab_size": 900, "context_length": 9}})
    (tmp_path / "mine.yaml").write_text("extends: deep/study.yaml\nseeds: [7]\nsettings: {data.vocab_size: 700}")
    study = load_study(str(tmp_path / "mine.yaml"))
    data = study.conditions[0].settings.data
    assert (study.name, study.seeds, data.vocab_size, data.context_length) == ("mine", (7,), 700, 9)
    (tmp_path / "fewer.yaml").write_text("extends: best\ncodecs: [baseline, dense]")
    assert load_study(str(tmp_path / "fewer.yaml")).pairs == [("dense", "baseline")]
    (tmp_path / "loop.yaml").write_text("extends: loop.yaml")
    with pytest.raises(FzError, match="extends itself"):
        load_study(str(tmp_path / "loop.yaml"))
