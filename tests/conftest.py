import json
import os
import socket
import sys
from types import SimpleNamespace

os.environ["OMP_NUM_THREADS"] = "1"  # test files run side by side
os.environ["HF_XET_HIGH_PERFORMANCE"] = "1"  # importing lm-eval sets it, after which `warm_python` would start cold

import pytest
from hypothesis import HealthCheck, settings
from samples import HARD_TEXTS, PRESETS, python_documents
from warm_python import serving

from fz.cli import main
from fz.codec import Tokenizer

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FZ_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("HF_MODULES_CACHE", str(tmp_path_factory.mktemp("modules")))
        yield


@pytest.fixture(autouse=True, scope="session")
def warm_executable(_private_cache, tmp_path_factory):
    """The commands that fz itself starts, such as a study's runs, are spared their imports."""
    with serving(tmp_path_factory.mktemp("warm")) as executable, pytest.MonkeyPatch.context() as patch:
        patch.setattr("fz.runtime.child_process.COMMAND", (executable, "-m", "fz"))
        yield executable


@pytest.fixture
def warm_python(warm_executable, monkeypatch):
    """Spare the imports to what a test starts by `sys.executable`. Not for a test of what gets imported."""
    monkeypatch.setattr(sys, "executable", warm_executable)
    return warm_executable


@pytest.fixture(scope="session")
def tokenizers():
    """A small tokenizer for each preset."""
    texts = python_documents(30) + HARD_TEXTS[:5] * 3
    return {name: Tokenizer.train(texts, codec=name, vocab_size=900) for name in PRESETS}


@pytest.fixture(scope="session")
def corpus_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("corpus") / "modules.jsonl"
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in python_documents(160)))
    return path


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory, corpus_file):
    """A run of the `paper` codec that has learned something. Tests must leave its own files alone."""
    from commands import fit_arguments

    run_dir = tmp_path_factory.mktemp("finished") / "run"
    changes = {"trainer__max_steps": 80, "trainer__val_check_interval": 40, "checkpoint__every_steps": 40}
    assert (
        main(fit_arguments(corpus_file, run_dir, evaluation__prompts=6, evaluation__max_new_tokens=12, **changes)) == 0
    )
    return run_dir


@pytest.fixture
def fz(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main(list(map(str, arguments)))
        output = capsys.readouterr()
        return SimpleNamespace(status=status, out=output.out, err=output.err)

    return run


@pytest.fixture
def refused(fz):
    """Run a command that must end as a user's mistake does, and return its one message."""

    def run(*arguments):
        result = fz(*arguments)
        assert result.status == 2
        assert result.err.count("fz: error: ") == 1
        return result.err.partition("fz: error: ")[2]

    return run


@pytest.fixture
def loopback(warm_python, monkeypatch):
    """Keep a job of several processes on this machine's loopback interface, and let them find the tests' callbacks."""
    monkeypatch.setenv("PYTHONPATH", os.path.dirname(__file__), prepend=os.pathsep)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        monkeypatch.setenv("MASTER_PORT", str(free.getsockname()[1]))
