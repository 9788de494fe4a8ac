"""One writer at a time, also where `flock` is missing or local to a node."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fz.errors import FzError
from fz.runtime.locks import Lock

HOLDER = """
import pathlib, socket, sys
import fz.runtime.locks as locking
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
locking.LEASE_SECONDS, locking._HEARTBEAT_SECONDS = 1.5, 0.05
with locking.Lock(pathlib.Path(sys.argv[1]), "the draft") as lock:
    print("held", flush=True)
    input()
    lock.check()
"""


@pytest.fixture(autouse=True)
def _short_lease(monkeypatch):
    monkeypatch.setattr("fz.runtime.locks.LEASE_SECONDS", 1.5)
    monkeypatch.setattr("fz.runtime.locks._HEARTBEAT_SECONDS", 0.05)


@pytest.fixture(params=["missing", "local to each node"])
def useless_flock(request, monkeypatch):
    def flock(*arguments):
        if request.param == "missing":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture
def hold(tmp_path):
    holders = []

    def hold(host=""):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        holders.append(subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path / ".lock", host], text=True, **pipes))
        assert holders[-1].stdout.readline() == "held\n"
        return holders[-1]

    yield hold
    for holder in holders:
        with holder:
            holder.kill()


def test_a_live_job_on_another_node_keeps_the_lock_and_a_dead_one_loses_it(useless_flock, hold, tmp_path):
    holder, lock = hold("node-2"), Lock(tmp_path / ".lock", "the draft")
    assert not lock.acquire(wait=False)
    holder.kill()
    holder.wait()
    assert lock.acquire(wait=False)
    lock.check()
    lock.release()
    assert os.listdir(tmp_path) == [".lock"]


def test_a_dead_job_on_this_node_costs_no_wait(useless_flock, hold, tmp_path, monkeypatch):
    holder = hold()
    holder.kill()
    holder.wait()
    monkeypatch.setattr(time, "sleep", pytest.fail)
    with Lock(tmp_path / ".lock", "the draft") as lock:
        assert lock.is_held


def test_a_suspended_job_learns_that_it_was_replaced(useless_flock, hold, tmp_path):
    holder = hold("node-2")
    holder.send_signal(signal.SIGSTOP)
    with Lock(tmp_path / ".lock", "the draft") as lock:
        holder.send_signal(signal.SIGCONT)
        assert "lost its lock on the draft" in holder.communicate("\n")[1]
        lock.check()


def test_a_suspended_job_keeps_the_lock_where_flock_works(hold, tmp_path):
    hold("node-2").send_signal(signal.SIGSTOP)
    assert not Lock(tmp_path / ".lock", "the draft").acquire(wait=False)


def test_waiting_jobs_take_turns(useless_flock, tmp_path):
    counter = tmp_path / "counter"
    counter.write_text("0")

    def count(_):
        with Lock(tmp_path / ".lock", "the counter"):
            value = int(counter.read_text())
            time.sleep(0.02)
            counter.write_text(str(value + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(8)))
    assert counter.read_text() == "8"


def test_a_deleted_lease_is_noticed(tmp_path):
    with Lock(tmp_path / ".lock", "the draft") as lock:
        (tmp_path / ".lock.lease").unlink()
        with pytest.raises(FzError, match="lost its lock"):
            lock.check()
