"""Planning for a time, on a made-up machine whose speed is known."""

from types import SimpleNamespace

import pytest
import yaml
from study.made_up_runs import write_study

from fz.errors import FzError
from fz.study import compare as comparing
from fz.study import hours
from fz.study.definition import load_study
from fz.study.records import write_record
from fz.study.runner import Outcome
from fz.train.step_cost import RunCost

TUNE = {"model.learning_rate": [0.001, 0.002, 0.004], "data.vocab_size": [2000, 4000, 8000]}


@pytest.fixture
def planned(tmp_path, monkeypatch):
    """Return the definition that a plan gives. A run takes 10 seconds beside training, and a token has 4 characters."""
    monkeypatch.setattr(comparing, "train", lambda *_: Outcome(stop_status=0))
    monkeypatch.setattr(hours, "time", SimpleNamespace(monotonic=lambda: 0))
    monkeypatch.setattr(hours, "run_seconds", lambda _, cost: (10 + cost.steps * cost.step_seconds,) * 2)

    def plan(amount, *, speed=1e11, chars=1e12, **options):
        def time_steps(settings, devices, may_download):
            (layers, width, _), data = settings.model.dimensions(), settings.data
            flops = 72 * layers * width**2 * data.context_length * data.global_batch_size
            return RunCost(flops / speed, settings.budget.flops / flops, {}, 0, 0, 4, 0, [])

        monkeypatch.setattr(hours, "time_steps", time_steps)
        monkeypatch.setattr(hours, "_training_chars", lambda *_: chars)
        options = {"run_dir": tmp_path / "study", "devices": 1} | options
        comparing.compare(write_study(tmp_path, tune=TUNE), hours=amount, **options)
        return None if options.get("dry_run") else yaml.safe_load((tmp_path / "study" / "study.yaml").read_text())

    return plan


def test_the_runs_fill_the_time(planned, capsys):
    study = planned(2)
    # Two arms have 5 trials, 1.5 more that are expected, and 3 seeds each: 19 runs in 88% of 7,200 seconds.
    assert study["budget"]["flops"] == pytest.approx((6336 / 19 - 10) * 1e11, rel=0.005)
    assert (study["seeds"], study["tune"]) == ([1, 2, 3], TUNE)
    assert "3 layers of width 128, 3.23e+13 FLOPs a run" in capsys.readouterr().err


def test_a_faster_machine_gets_a_larger_model_and_larger_vocabularies(planned):
    study = planned(24, speed=2e14)  # 8e17 FLOPs a run, and 10 tokens for each of 85 M weights take 4.3e17
    assert study["sources"][0]["settings"]["model.width"] == 768
    assert study["tune"]["data.vocab_size"] == [12_000, 24_000, 48_000]


def test_no_run_repeats_text_and_the_spare_time_goes_to_seeds(planned, capsys):
    study = planned(2, chars=2e7)
    assert study["budget"]["flops"] == pytest.approx(0.85 * 2e7 / 4 * 72 * 3 * 128**2, rel=0.005)
    assert study["seeds"] == list(range(1, 11))
    assert "more text" in capsys.readouterr().err


def test_a_short_study_tunes_only_the_size(planned):
    assert list(planned(0.25)["tune"]) == ["data.vocab_size"]


def test_what_the_user_states_stays(planned):
    study = planned(24, speed=2e14, chars=2e9, seeds="4,5", set=["data.vocab_size=3000", "model.size=tiny"])
    assert study["sources"][0]["settings"] == {"data.vocab_size": 3000, "model.size": "tiny"}
    assert (study["seeds"], list(study["tune"])) == ([4, 5], ["model.learning_rate"])


def test_a_resume_keeps_the_plan_and_a_dry_run_stores_none(planned, tmp_path):
    planned(1, dry_run=True)
    assert not (tmp_path / "study").exists()
    assert planned(1)["budget"] != planned(2)["budget"]  # no run has begun
    assert planned(2) == planned(2, speed=1e12)
    write_record(load_study(None, tmp_path / "study").tasks[0])
    with pytest.raises(FzError, match="plan for other hours"):
        planned(3)
    with pytest.raises(FzError, match="plan for other sources"):
        planned(2, sources="fineweb-edu")


@pytest.mark.parametrize(
    ("amount", "options", "why"),
    [
        (0.01, {}, r"about --hours 0\.07"),  # 15 runs of 10 seconds and 50 steps of 0.036, over 88%, and a tenth more
        (1, {"index": 0}, "job array"),
        (1, {"chars": 1e5}, "Add text"),
        (1, {"budget": {"flops": 1e12}}, "chooses the budget"),
        (0, {}, "positive number"),
    ],
)
def test_what_cannot_be_planned_is_refused(planned, amount, options, why):
    with pytest.raises(FzError, match=why):
        planned(amount, **options)
