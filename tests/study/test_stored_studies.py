"""Studies that a release stored still report. Never regenerate their fixtures."""

import json
import shutil

import pytest
from study.made_up_runs import FIXTURES

from fz.errors import FzError
from fz.study.compare import compare

pytestmark = pytest.mark.filterwarnings("ignore:.*was learned under Unicode")


@pytest.fixture
def old(tmp_path, monkeypatch):
    """A study of release 0.1, as the working directory. Its corpus is not there."""
    monkeypatch.chdir(shutil.copytree(FIXTURES / "v1" / "study", tmp_path / "study"))
    return lambda **options: compare("study.yaml", run_dir=".", **options)


def test_a_study_of_release_0_1_gives_the_verdict_that_it_gave(old, capsys):
    # Release 0.1 printed: worse, 6.0929 against 2.3155 (+163.14%), interval +3.3675 to +4.1873, p = 0.005.
    (verdict,) = old().verdicts
    assert (verdict["verdict"], verdict["tuned"], verdict["covers_text"]) == ("worse", False, False)
    assert verdict["change_pct"] == pytest.approx(163.14, abs=0.01)
    assert verdict["interval_pct"] == pytest.approx([336.75 / 2.3155, 418.73 / 2.3155], abs=0.01)
    assert (round(verdict["corrected_p"], 3), verdict["learning_rate"]) == (0.005, 0.01)
    assert "Add --rescore" in capsys.readouterr().err
    with pytest.raises(FzError, match=r"model\.width was 4 and is now 8"):
        old(set="model.width=8")


def test_it_is_scored_again_without_training(old, tmp_path):
    shutil.copy(FIXTURES / "v1" / "modules.jsonl", ".")
    run = tmp_path / "study" / "modules" / "paper" / "seed-1"
    weights, before = (run / "checkpoints" / "last.ckpt").read_bytes(), (run / "evaluation.json").read_text()
    settings = {"evaluation.max_new_chars": 4}
    (verdict,) = old(rescore=True, set=settings).verdicts
    assert verdict["covers_text"]
    assert verdict["flops"] > verdict["control_flops"] > 0
    assert verdict["change_pct"] == pytest.approx(163.14, abs=0.01)  # all of its validation text is under the cap
    for folder in (run, run / "evaluations" / "constraint-none"):
        evaluation = json.loads((folder / "evaluation.json").read_text())
        assert (evaluation["scoring_version"], evaluation["settings"]["max_new_chars"]) == (3, 4)
    assert (run / "checkpoints" / "last.ckpt").read_bytes() == weights
    assert (run / "evaluations" / "scoring-1" / "evaluation.json").read_text() == before
    assert old(set=settings).verdicts == [verdict]


def test_a_missing_checkpoint_is_named_before_any_run_is_scored_again(old, tmp_path):
    shutil.rmtree("modules/paper/seed-2/checkpoints")
    with pytest.raises(FzError, match="paper/seed-2 has no checkpoint"):
        old(rescore=True)
    assert not list(tmp_path.rglob("places.csv"))


def test_arms_that_init_from_gave_one_tokenizer_get_no_verdict(old, tmp_path, capsys):
    for path in tmp_path.glob("study/modules/*/seed-*.json"):
        record = json.loads(path.read_text())
        record["settings"]["init_from"] = "runs/gone"
        path.write_text(json.dumps(record))
    assert old(report_only=True, set="init_from=runs/gone").verdicts[0]["verdict"] == "none"
    assert "took their tokenizer from init_from" in capsys.readouterr().err
