import csv
import itertools
import signal
import sys
from types import SimpleNamespace

import pytest
from study import scripted_fit
from study.made_up_runs import attempts, write_study

from fz.cli import main
from fz.errors import FzError
from fz.runtime import child_process as child
from fz.runtime import devices
from fz.runtime import locks as locking
from fz.study import runner
from fz.study.definition import load_study
from fz.study.records import write_record


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "COMMAND", (sys.executable, scripted_fit.__file__))
    config = write_study(tmp_path, codecs=["baseline"])
    return lambda *more: main(["compare", "--config", config, "--run_dir", str(tmp_path), *map(str, more)])


def test_adding_a_seed_and_a_codec_trains_nothing_twice(compare, tmp_path):
    assert compare("--seeds", 1) == 0
    assert compare("--seeds", 1, 2, "--codecs", "baseline", "paper") == 0
    names = ["baseline/seed-1", "baseline/seed-2", "paper/seed-1", "paper/seed-2"]
    assert attempts(tmp_path) == dict.fromkeys(names, 1)


def test_failures_are_reported_and_do_not_stop_the_others(compare, tmp_path):
    seeds = ["--seeds", scripted_fit.REFUSES, scripted_fit.CRASHES, scripted_fit.KILLED, 1]
    assert compare(*seeds) == 1
    with (tmp_path / "results.csv").open() as file:
        refused, crashed, killed, finished = csv.DictReader(file)
    assert (refused["state"], refused["problem"]) == ("failed", "The corpus is empty. Add text.")
    assert "MemoryError: out of memory" in crashed["problem"]
    assert "signal 9" in killed["problem"]
    assert finished["bits_per_byte"] == "2.1"
    assert compare(*seeds) == 1
    assert sorted(attempts(tmp_path).values()) == [1, 2, 2, 2]


def test_an_array_task_trains_one_run_and_the_last_writes_the_report(compare, tmp_path):
    assert compare("--index", 1) == 0
    assert attempts(tmp_path) == {"baseline/seed-2": 1}
    assert compare("--index", 2) == 0
    assert not (tmp_path / "report.html").exists()
    assert compare("--index", 0) == 0
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 4


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGUSR1, 0)])
def test_a_signal_reaches_the_run_and_stops_the_study(compare, tmp_path, number, status):
    seed = scripted_fit.SIGNALLED + number
    assert compare("--seeds", seed, 1) == status
    assert (tmp_path / f"python-stdlib/baseline/seed-{seed}/saved").read_text() == str(int(number))
    assert list(attempts(tmp_path)) == [f"baseline/seed-{seed}"]


def test_a_run_that_is_out_of_time_stops_the_study_without_failing(compare, tmp_path, capsys):
    assert compare("--seeds", scripted_fit.OUT_OF_TIME, 1) == 0
    assert "stopped early" in capsys.readouterr().err
    assert "baseline/seed-1" not in attempts(tmp_path)


@pytest.mark.parametrize(
    "held", [".seed-1.study-lock", "seed-1/.lock"], ids=["by a study", "by a run that outlived one"]
)
def test_a_run_that_another_job_holds_is_left_to_it(compare, tmp_path, monkeypatch, held):
    run = load_study(str(tmp_path / "study.yaml"), tmp_path).runs[0]
    with locking.Lock(run.folder.parent / held, "the run") as lock:

        def finish_when_waited_for(message):
            assert attempts(tmp_path) == {"baseline/seed-2": 1}
            write_record(run)
            scripted_fit.fit(run.describe().as_config(), run.folder)
            lock.release()

        monkeypatch.setattr(locking, "note", finish_when_waited_for)
        assert compare("--seeds", 1, 2) == 0
    assert attempts(tmp_path) == {"baseline/seed-1": 1, "baseline/seed-2": 1}


def test_the_expected_time_follows_the_first_run(compare, monkeypatch, capsys):
    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=itertools.count(step=2400).__next__))
    assert compare() == 0
    log = capsys.readouterr().err
    assert (
        log.index("seed-1") < log.index("Expected time: about 80 minutes for the 2 run(s) left.") < log.index("seed-2")
    )


def test_devices_train_runs_at_once(compare, tmp_path):
    assert compare("--devices", 2, "--seeds", *scripted_fit.MEETING, 1) == 0
    assert list(attempts(tmp_path).values()) == [1, 1, 1]


def test_a_signal_reaches_the_runs_on_all_devices(compare, tmp_path):
    waiting, signalling = scripted_fit.MEETING[0], scripted_fit.SIGNALLED + signal.SIGTERM
    assert compare("--devices", 2, "--seeds", waiting, signalling, 1) == 143
    assert "baseline/seed-1" not in attempts(tmp_path)
    assert not list(tmp_path.glob("*/*/*/evaluation.json"))


def test_each_gpu_gets_one_run(monkeypatch):
    monkeypatch.setattr(devices, "choose_accelerator", lambda *_, **__: "cuda")
    monkeypatch.setattr(devices.CUDAAccelerator, "auto_device_count", lambda: 3)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,GPU-b,7")
    assert [own["CUDA_VISIBLE_DEVICES"] for own in devices.device_variables("auto", 2)] == ["4", "GPU-b"]
    with pytest.raises(FzError, match="sees 3 GPU"):
        devices.device_variables("auto", 4)
