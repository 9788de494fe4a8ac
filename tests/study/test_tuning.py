import json
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from study import scripted_fit
from study.made_up_runs import attempts, finish, write_study

from fz.errors import FzError
from fz.runtime import child_process as child
from fz.study import compare as comparing
from fz.study.decision import settings_of
from fz.study.definition import load_study
from fz.study.findings import gather
from fz.study.tuning import read_tuning

RATES = [0.001, 0.002, 0.004]


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "COMMAND", (sys.executable, scripted_fit.__file__))
    monkeypatch.setattr(comparing, "write_report", lambda findings: [])
    monkeypatch.setattr(comparing, "expected_time", lambda study, devices: "")

    def run(rates=RATES, sizes=None, **options):
        tune = {name: values for name, values in (("model.learning_rate", rates), ("data.vocab_size", sizes)) if values}
        config = write_study(tmp_path, seeds=[1, 2], tune=tune)
        return comparing.compare(config, run_dir=tmp_path, **options)

    return run


def given(folder, name):
    """Return the config that `fz fit` was given for a run."""
    return yaml.safe_load((folder / "python-stdlib" / f"{name}.yaml").read_text())


def tried(folder, arm):
    return sorted(float(name.partition("rate-")[2]) for name in attempts(folder) if name.startswith(f"{arm}/rate"))


def test_each_arm_runs_its_seeds_at_its_own_best_rate(compare, tmp_path):
    result = compare()
    assert tried(tmp_path, "baseline") == RATES
    assert tried(tmp_path, "paper") == [*RATES, 0.008, 0.016]  # the last diverges, which is a result and no failure
    assert not result.failures
    assert [given(tmp_path, f"{arm}/seed-2")["model"]["learning_rate"] for arm in ("baseline", "paper")] == [
        0.002,
        0.008,
    ]
    (verdict,) = result.verdicts
    assert (verdict["tuned"], verdict["learning_rate"], verdict["control_learning_rate"]) == (True, 0.008, 0.002)

    assert settings_of(gather(load_study(None, tmp_path)).primary[0].arm).model.learning_rate == 0.008

    compare(seeds=[1, 2, 3])
    assert set(attempts(tmp_path).values()) == {1}


def test_trials_use_neither_the_seeds_nor_the_text_of_the_verdict(compare, tmp_path):
    compare(codecs="baseline")
    trial, run = given(tmp_path, "baseline/rate-0.002"), given(tmp_path, "baseline/seed-1")
    assert trial["seed_everything"] not in (1, 2)
    assert (trial["data"], trial["evaluation"]["prompts"]) == (run["data"] | {"tuning": True}, 0)
    assert run["data"]["tuning"] is False
    assert (trial["model"], trial["budget"]) == (run["model"], run["budget"])


def test_a_score_on_the_validation_text_never_chooses_a_rate(tmp_path):
    study = load_study(write_study(tmp_path, tune={"model.learning_rate": RATES}), tmp_path)
    finish(study.tasks[0], 2.0, split="validation")
    with pytest.raises(FzError, match="no score on the tuning text"):
        read_tuning(study.runs[0])


def test_trials_on_different_text_choose_no_rate(tmp_path):
    study = load_study(write_study(tmp_path, tune={"model.learning_rate": RATES}), tmp_path)
    finish(study.tasks[0], 2.0)
    finish(study.tasks[1], 1.0, text_digest="changed")
    with pytest.raises(FzError, match="not scored on the same text"):
        read_tuning(study.runs[0])


def test_the_search_goes_past_an_end_twice_at_most_and_then_warns(compare, tmp_path, capsys):
    compare(codecs="compact")
    assert tried(tmp_path, "compact") == [0.00025, 0.0005, *RATES]
    assert "compact, 0.00025, is still at an end" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rates", "why"),
    [
        ([0.001, scripted_fit.FAILS_AT], "since python-stdlib/baseline/rate-0.005 failed"),
        ([1, 2], "at every learning rate"),
    ],
)
def test_no_seed_trains_without_a_tuned_rate(compare, tmp_path, rates, why):
    failures = compare(rates, codecs="baseline").failures
    assert why in failures["python-stdlib/baseline/seed-1"]
    assert not [name for name in attempts(tmp_path) if "seed" in name]


def test_indices_stay_and_a_task_that_comes_early_tunes_for_itself(compare, tmp_path):
    listed = [run.name for run in compare(dry_run=True).runs]
    assert len(listed) == 2 * 3 + 2 * 2
    compare(index=4)
    assert attempts(tmp_path) == {"paper/rate-0.002": 1}
    compare(index=listed.index("python-stdlib/paper/seed-2"))
    assert given(tmp_path, "paper/seed-2")["model"]["learning_rate"] == 0.008
    assert [run.name for run in compare(dry_run=True, seeds=[1, 2, 3]).runs][:10] == listed


def test_tasks_that_start_together_train_each_run_once(compare, tmp_path):
    count, config = len(compare(dry_run=True).runs), tmp_path / "study.yaml"
    with ThreadPoolExecutor(count) as pool:
        tasks = [pool.submit(comparing.compare, config, run_dir=tmp_path, index=i) for i in reversed(range(count))]
    assert not any(task.result().failures for task in tasks)
    assert any(task.result().report for task in tasks)
    assert list(attempts(tmp_path).values()) == [1] * (count + 2)
    record = json.loads((tmp_path / "python-stdlib/paper/seed-1.json").read_text())
    assert record["settings"]["model.learning_rate"] == 0.008


def test_the_rates_may_change_only_until_a_seed_has_trained(compare):
    compare([0.001, 0.003], index=0)
    compare(codecs="baseline")
    with pytest.raises(FzError, match=r"tune was \[0.001, 0.002, 0.004\]"):
        compare([0.001, 0.003])


@pytest.mark.parametrize("devices", [1, 3])
def test_the_size_is_sought_at_the_middle_rate_and_then_the_rate_at_that_size(compare, tmp_path, devices, capsys):
    fixed = {"name": "fixed", "codec": "baseline", "vocab_size": 900}
    assert not compare(sizes=[1200, 2400], codecs=["baseline", "paper", fixed], devices=devices).failures
    trials = {name for name in attempts(tmp_path) if "rate" in name}
    assert trials == {
        *(f"baseline/rate-0.002-size-{size}" for size in (1200, 2400, 4800, 9600)),
        *(f"baseline/rate-{rate}-size-4800" for rate in RATES),
        *(f"paper/rate-0.002-size-{size}" for size in (600, 1200, 2400)),  # its operators need more than 300 entries
        *(f"paper/rate-{rate}-size-600" for rate in (*RATES, 0.008, 0.016)),
        *(f"fixed/rate-{rate}" for rate in RATES),
    }
    configs = [given(tmp_path, f"{arm}/seed-2") for arm in ("baseline", "paper", "fixed")]
    chosen = [(config["data"]["vocab_size"], config["model"]["learning_rate"]) for config in configs]
    assert chosen == [(4800, 0.002), (600, 0.008), (900, 0.002)]
    assert set(attempts(tmp_path).values()) == {1}
    assert "vocabulary size of paper, 600, is still at an end" in capsys.readouterr().err
    with pytest.raises(FzError, match="tune of sizes was"):
        compare(sizes=[1200, 2000])


def test_the_size_alone_can_be_tuned(compare, tmp_path):
    compare(None, sizes=[2000, 4000, 8000], codecs="baseline")
    assert len(attempts(tmp_path)) == 3 + 2
    assert given(tmp_path, "baseline/seed-1")["data"]["vocab_size"] == 4000


def test_a_stated_size_is_not_tuned(compare, tmp_path):
    compare(sizes=[2000, 4000], codecs="baseline", set="data.vocab_size=3000")
    assert tried(tmp_path, "baseline") == RATES
    assert given(tmp_path, "baseline/seed-1")["data"]["vocab_size"] == 3000


@pytest.mark.parametrize(("learned", "further"), [(4000, [8000]), (3100, [])])
def test_no_larger_size_is_tried_or_advised_once_the_merges_have_run_out(tmp_path, learned, further):
    study = load_study(write_study(tmp_path, tune={"data.vocab_size": [2000, 4000]}), tmp_path)
    finish(study.tasks[0], 2.0, vocab_size=2000)
    finish(study.tasks[1], 1.9, vocab_size=learned)
    sizes = read_tuning(study.runs[0]).sizes
    assert ([trial.vocab_size for trial in sizes.pending], sizes.is_at_an_end) == (further, False)
