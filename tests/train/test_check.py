"""`fz check`. `tests/runtime` has it with two processes and with an unusable GPU."""

import errno
import os
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from commands import MODERN, fit_arguments, run_process

from fz.data.settings import DataSettings
from fz.data.staged.staging import stage
from fz.models.schedule import Spent
from fz.runtime.formatting import duration, size
from fz.runtime.locks import Lock
from fz.train import check as checking
from fz.train import trial as text
from fz.train.checkpoint_io import SafeCheckpointIO
from fz.train.config import describe_run
from fz.train.step_cost import Measurements, StepShape, forecast

GPT2_SMALL = StepShape(
    layers=12, width=768, vocab_size=16_000, context=512, windows=32, micro_windows=4, has_muon=False
)


@pytest.fixture
def command(corpus_file, tmp_path, monkeypatch):
    """Return the arguments of a check, which must leave the test's folder as it was."""
    monkeypatch.setattr(text, "flops_per_second", lambda device, precision: 1e12)
    monkeypatch.setattr(text, "SAMPLE_CHARS", 30_000)

    def arguments(**changes):
        return ["check", *fit_arguments(corpus_file, "runs/a", **{"data__cache_dir": "deep/cache"} | changes)[1:]]

    yield arguments
    assert not list(tmp_path.iterdir())


def test_a_good_machine_passes_and_each_topic_is_reported(fz, command):
    result = fz(
        *command(trainer__max_steps=1234, trainer__logger="CSVLogger", trainer__logger__save_dir="logs", **MODERN)
    )
    assert result.status == 0, result.err
    topics = [line[:12].strip() for line in result.out.splitlines()[:-2]]
    assert topics == ["Versions", "Devices", "Cache", "Run folder", "Text", "Trial", "Time", "Memory", "Disk"]
    assert "for 1,234 steps" in result.out
    assert "read a sample" in result.out


def test_a_slow_machine_gets_a_smaller_trial_and_is_told_so(fz, command, monkeypatch):
    monkeypatch.setattr(text, "flops_per_second", lambda device, precision: 1.0)
    result = fz(*command(model__num_layers=3))
    assert result.status == 0, result.err
    assert "1 of 4 windows a step, 1 of 3 layers, 24 of 48 tokens a window" in result.out


def test_a_read_only_cache_is_named(refused, command, monkeypatch):
    def mkdir(path, *arguments, **options):  # permissions do not stop root
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(Path, "mkdir", mkdir)
    message = refused(*command())
    assert "deep/cache: Read-only file system" in message
    assert "--data.cache_dir" in message
    assert "--run_dir" in message


def test_locks_that_do_not_hold_are_named(refused, command, monkeypatch):
    acquire = Lock.acquire
    monkeypatch.setattr(Lock, "acquire", lambda lock, wait: acquire(lock, wait=wait) or True)
    assert "Locks do not hold" in refused(*command())


def test_too_little_disk_and_memory_are_both_named(refused, command, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100_000))
    monkeypatch.setattr(checking, "memory_for_each", lambda device, processes: 1e6)
    message = refused(*command())
    assert "Too little disk space" in message
    assert "has 0.1 MB free" in message
    assert "Too little memory" in message


def test_a_checkpoint_that_comes_back_changed_is_noticed(refused, command, monkeypatch):
    load = SafeCheckpointIO.load_checkpoint

    def changed(*arguments, **options):
        checkpoint = load(*arguments, **options)
        checkpoint["state_dict"]["model.transformer.ln_f.bias"] += 1e-3
        return checkpoint

    monkeypatch.setattr(SafeCheckpointIO, "load_checkpoint", changed)
    assert "did not resume" in refused(*command())


def test_a_missing_source_is_named_and_ctrl_c_leaves_nothing(fz, refused, command, monkeypatch):
    assert "missing.txt" in refused(*command(data__source="missing.txt"))
    monkeypatch.setattr(text, "run_trial", lambda *arguments: signal.raise_signal(signal.SIGINT))
    assert fz(*command()).status == 130


def test_the_room_for_a_source_is_told_from_a_sample(corpus_file, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "SAMPLE_CHARS", 30_000)
    data = DataSettings(source=str(corpus_file), context_length=8, cache_dir=str(tmp_path / "cache"))
    sample = text.stage_sample(data, tmp_path / "scratch")
    assert sample.num_chars <= 30_000
    staged_bytes = sum(path.stat().st_size for path in stage(data).folder.parent.rglob("*") if path.is_file())
    assert sample.cache_bytes == pytest.approx(staged_bytes, rel=0.2)
    assert text.stage_sample(data, tmp_path / "scratch").cache_bytes == 0


@pytest.mark.parametrize("flops", [1e11, 1e12, 5e12])
def test_a_trial_fits_its_allowance(flops):
    tried = GPT2_SMALL.within(flops, may_drop_layers=True)
    assert flops / 3 < tried.pass_flops + tried.optimizer_flops <= flops
    assert tried.windows % tried.micro_windows == 0
    assert GPT2_SMALL.within(1e14, may_drop_layers=True) == GPT2_SMALL
    assert GPT2_SMALL.within(flops, may_drop_layers=False).layers == 12


@pytest.mark.parametrize(
    ("budget", "steps"), [({}, 50_000), ({"chars": 640_000}, 10), ({"seconds": 130}, 2), ({"flops": 9600}, 3)]
)
def test_only_the_passes_grow_with_the_windows(budget, steps):
    tried = replace(GPT2_SMALL, windows=1, micro_windows=1)
    measured = Measurements(
        pass_seconds=2,
        optimizer_seconds=1,
        spent=Spent(steps=5, chars_seen=10_000, flops=500),
        vocab_size=16_000,
        dimensions={},
        peak_bytes=1000,
        activation_bytes=100,
        checkpoint_bytes=300,
    )
    expected = forecast(describe_run({"budget": budget, "checkpoint.keep": 2}), GPT2_SMALL, tried, measured)
    assert (expected.step_seconds, expected.steps) == pytest.approx((32 * 2 + 1, steps))
    assert (expected.memory_bytes["ddp"], expected.checkpoint_bytes) == (1000 + 3 * 100, 5 * 300)


def test_a_model_that_no_device_holds_is_not_built_and_fsdp_is_named(refused, command, monkeypatch):
    for module in (checking, text):
        monkeypatch.setattr(module, "memory_for_each", lambda *_: 1e6)
    message = refused(*command(model__num_layers=10_000_000))  # 12 × 32² weights each, and 16 bytes a weight
    assert "trainer.strategy fsdp, which shares out 2,000 GB" in message


def test_estimates_keep_two_digits():
    assert [size(1_234_567_890), size(87_654_321), size(4.2e12)] == ["1.2 GB", "88 MB", "4,200 GB"]
    assert [duration(0.256), duration(100), duration(11_000)] == ["0.26 seconds", "100 seconds", "3.1 hours"]


def test_help_loads_no_torch():
    script = "import sys, fz.cli\ntry: fz.cli.main(['check', '--help'])\nfinally: assert 'torch' not in sys.modules"
    result = run_process(["-c", script], prefix=[sys.executable])
    assert (result.returncode, "--trainer.devices" in result.stdout) == (0, True), result.stderr
