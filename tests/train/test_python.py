"""`fz.fit`, as a script or a notebook calls it."""

import json
import logging
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from commands import fit_arguments, fit_keywords, logged, run_process, same_weights
from mishaps import Signal

import fz as package
from fz import FzError
from fz.codec import Codec

ONE_STEP = "00:00:00:00"


def test_importing_fz_loads_no_torch():
    script = "import sys, fz, fz.models, fz.data, fz.eval; sys.exit('torch' in sys.modules)"
    assert run_process(["-c", script], prefix=[sys.executable]).returncode == 0


def test_python_and_the_command_train_alike_and_resume_each_other(fz, corpus_file, tmp_path):
    whole = package.fit(run_dir=tmp_path / "whole", **fit_keywords(corpus_file))
    assert whole.folder == tmp_path / "whole"
    assert whole.evaluation == json.loads((whole.folder / "evaluation.json").read_text())

    begun = package.fit(run_dir="mixed", **fit_keywords(corpus_file, trainer__max_time=ONE_STEP))
    assert begun.evaluation == {}
    assert "Resuming from step 1" in fz(*fit_arguments(corpus_file, "mixed", trainer__max_time=ONE_STEP)).err
    package.fit(run_dir="mixed", **fit_keywords(corpus_file))
    assert fz(*fit_arguments(corpus_file, "command")).status == 0
    for other in (tmp_path / "mixed", tmp_path / "command"):
        assert logged(other, "train/loss") == logged(whole.folder, "train/loss")
        assert same_weights(other, whole.folder)


def test_configs_stack_under_keywords_of_pythons_own_types(fz, corpus_file, tmp_path):
    (tmp_path / "mine.yaml").write_text("model: {size: mini, warmup_steps: 7}")
    settings = fit_keywords(corpus_file, data__codec=Codec.preset("hybrid"), trainer__max_steps=1.0)
    run = package.fit(["quickstart", tmp_path / "mine.yaml"], **settings)
    assert run.folder.name.startswith("modules-jsonl-hybrid-mini-seed1-")
    assert "warmup_steps: 7" in (run.folder / "config.yaml").read_text()


@pytest.mark.parametrize(
    ("config", "settings", "message"),
    [
        ("quikstart", {}, "No config file"),
        (5, {}, "A config is a name or a path"),
        ((), {"dta": {"codec": "paper"}}, "dta"),
        ((), {"data": "python-stdlib"}, "data is a section"),
        ((), {"data": {"vocab_size": "many"}}, "vocab_size must be a whole number"),
        ((), {"model": {"size": object()}}, "Give text, numbers"),
        ((), {"trainer": {"max_epochs": 3}}, "trainer.max_epochs"),
        ((), {"trainer": {"devices": 2, "accelerator": "cpu", "callbacks": [Signal(1)]}}, "other processes"),
    ],
)
def test_a_mistake_raises_and_does_not_exit(config, settings, message, fz):
    with pytest.raises(FzError, match=message):
        package.fit(config, **settings)


@pytest.mark.parametrize(("name", "kind"), [("SIGINT", KeyboardInterrupt), ("SIGTERM", FzError)])
def test_a_signal_saves_raises_and_leaves_the_process_as_it_was(name, kind, fz, corpus_file, tmp_path):
    def state():
        return signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), logging.getLogger("lightning").level

    before = state()
    with pytest.raises(kind):
        package.fit(run_dir="run", **fit_keywords(corpus_file, trainer__callbacks=[Signal(3, name)]))
    assert state() == before
    assert "Resuming from step 3" in fz(*fit_arguments(corpus_file, "run")).err


def test_a_run_can_be_started_from_another_thread(fz, corpus_file):
    with ThreadPoolExecutor() as pool:
        run = pool.submit(package.fit, **fit_keywords(corpus_file, trainer__max_steps=2)).result()
    assert run.evaluation["training"]["steps"] == 2
