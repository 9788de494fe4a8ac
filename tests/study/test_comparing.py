import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from commands import SMALL_RUN
from study import scripted_fit
from study.made_up_runs import write_study

from fz.data.datamodule import TextDataModule
from fz.errors import FzError
from fz.runtime import child_process as child
from fz.study.compare import compare


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "COMMAND", (sys.executable, scripted_fit.__file__))
    return Path(write_study(tmp_path))


def test_a_study_runs_twice_in_a_process_and_off_the_main_thread(config, tmp_path):
    options = {"run_dir": tmp_path / "out", "budget": {"steps": 3}, "set": {"model": {"dropout": 0}}}
    first = compare(config, seeds=1, **options)
    with ThreadPoolExecutor() as pool:
        second = pool.submit(compare, config, seeds=[1, 2], codecs="baseline,paper", **options).result()
    assert first.folder == second.folder == tmp_path / "out"
    assert [run.state for run in second.runs] == ["finished"] * 4
    assert [(verdict["arm"], verdict["verdict"]) for verdict in second.verdicts] == [("paper", "not distinguishable")]
    assert second.report.is_file()


def test_a_failed_run_is_in_the_result(config, tmp_path):
    result = compare(config, run_dir=tmp_path, seeds=[scripted_fit.REFUSES], codecs=["baseline"])
    assert result.failures == {"python-stdlib/baseline/seed-101": "The corpus is empty. Add text."}


def test_an_interrupt_reaches_the_caller_once_the_run_has_saved(config, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        compare(config, run_dir=tmp_path, seeds=[scripted_fit.SIGNALLED + signal.SIGINT])
    assert list(tmp_path.glob("*/*/*/saved"))


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_during_the_estimate_ends_a_dry_run_with_its_status(
    fz, corpus_file, tmp_path, monkeypatch, number, status
):
    settings = {name: value for name, value in SMALL_RUN.items() if name != "trainer.max_steps"}
    config = write_study(tmp_path, sources=[str(corpus_file)], budget={"steps": 3}, settings=settings)
    monkeypatch.setattr(TextDataModule, "prepare_data", lambda self: signal.raise_signal(number))
    assert fz("compare", "--config", config, "--dry_run").status == status


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "Unknown option 'seed'"),
        ({"budget": 5}, "must name its unit"),
        ({"budget.chars": -1}, "positive whole number"),
        ({"index": "0"}, "index must be a whole number"),
        ({"seeds": []}, "at least one entry"),
        ({"set": "model.size"}, "NAME=VALUE"),
    ],
)
def test_a_mistake_raises(config, tmp_path, options, message):
    with pytest.raises(FzError, match=message):
        compare(config, run_dir=tmp_path, **options)
