"""Jobs of two nodes. Each is a network namespace of this test's own, and one cable joins the two and nothing else."""

import os
import secrets
import shutil
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from commands import fit_arguments, logged, same_weights
from mishaps import Stall, at_step

TIMEOUT_SECONDS = 3
LOST_STATUS = 75
RUN = {"trainer__num_nodes": 2, "trainer__devices": 1, "trainer__max_steps": 8, "data__num_workers": 1}


class Cluster:
    def __init__(self, folder, corpus_file, python):
        self.names = [f"fz-{secrets.token_hex(4)}" for _ in range(2)]
        self.folder, self.corpus_file, self.python, self.jobs = folder, corpus_file, python, []

    def ip(self, *arguments):
        subprocess.run(["ip", *arguments], check=True, capture_output=True)

    def build(self):
        for name in self.names:
            self.ip("netns", "add", name)
        self.ip("-n", self.names[0], "link", "add", "cable", "type", "veth", "peer", "cable", "netns", self.names[1])
        for number, name in enumerate(self.names, 1):
            self.ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "cable")
            self.ip("-n", name, "link", "set", "lo", "up")
            self.ip("-n", name, "link", "set", "cable", "up")

    def plug(self, state):
        self.ip("-n", self.names[0], "link", "set", "cable", state)

    def start(self, run_dir, folders=None, **changes):
        """Start a process on each node, with a cache of its own."""
        self.jobs = []
        for node, name in enumerate(self.names):
            variables = {"MASTER_ADDR": "192.0.2.1", "MASTER_PORT": "29500", "NODE_RANK": str(node)}
            variables |= {"FZ_PEER_TIMEOUT": str(TIMEOUT_SECONDS), "FZ_CACHE_DIR": str(self.folder / f"cache-{node}")}
            variables["PYTHONPATH"] = os.pathsep.join(
                [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
            )
            command = ["ip", "netns", "exec", name, self.python, "-m", "fz"]
            with (self.folder / f"{node}.log").open("w") as log:
                options = {
                    "env": os.environ | variables,
                    "stdout": log,
                    "stderr": log,
                    "cwd": folders and folders[node],
                }
                self.jobs.append(
                    subprocess.Popen(command + fit_arguments(self.corpus_file, run_dir, **RUN | changes), **options)
                )

    def wait(self, seconds=120):
        return [job.wait(seconds) for job in self.jobs], [(self.folder / f"{n}.log").read_text() for n in range(2)]

    def processes(self, node):
        listed = subprocess.run(["ip", "netns", "pids", self.names[node]], capture_output=True, text=True).stdout
        return list(map(int, listed.split()))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, corpus_file, warm_executable):
    own = Cluster(tmp_path_factory.mktemp("cluster"), corpus_file, warm_executable)
    try:
        try:
            own.build()
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("making network namespaces takes Linux, iproute2 and the rights of root")
        own.start(own.folder / "whole")
        statuses, logs = own.wait()
        assert statuses == [0, 0], logs
        yield own
    finally:
        for job in own.jobs:
            job.kill()
        for name in own.names if shutil.which("ip") else ():
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("step", [0, 6], ids=["set-up", "training"])
@pytest.mark.parametrize("mishap", ["kill", "cut"])
def test_a_dead_peer_ends_the_job_with_one_line_and_it_resumes_exactly(cluster, mishap, step, tmp_path):
    flag, victim = tmp_path / "stalled", int(step > 0)
    cluster.start(tmp_path / "run", trainer__callbacks=at_step(Stall, step, name=str(flag), rank=victim))
    until(flag.exists)
    if mishap == "kill":
        own = [psutil.Process(pid) for pid in cluster.processes(victim) if pid != cluster.jobs[victim].pid]
        own = own or [psutil.Process(cluster.jobs[victim].pid)]
        min(own, key=lambda process: process.pid).kill()  # the rank alone, so that its loader's worker is left behind
    else:
        cluster.plug("down")
    try:
        statuses, logs = cluster.wait(TIMEOUT_SECONDS + 15)
    finally:
        cluster.plug("up")
    for node in (0, 1) if mishap == "cut" else (1 - victim,):
        assert (statuses[node], logs[node].count("fz: error: "), "Traceback" in logs[node]) == (
            LOST_STATUS,
            1,
            False,
        ), logs
        assert f"Rank {1 - node} on " in logs[node].partition("fz: error: ")[2]
    until(lambda: not cluster.processes(0) + cluster.processes(1), 10)
    cluster.start(tmp_path / "run")
    statuses, logs = cluster.wait()
    assert statuses == [0, 0], logs
    assert logged(tmp_path / "run", "train/loss") == logged(cluster.folder / "whole", "train/loss")
    assert same_weights(tmp_path / "run", cluster.folder / "whole")


def test_a_peer_that_is_only_slow_is_waited_for(cluster, tmp_path):
    flag = tmp_path / "stalled"
    cluster.start(tmp_path / "run", trainer__callbacks=at_step(Stall, 3, name=str(flag)))
    until(flag.exists)
    time.sleep(2 * TIMEOUT_SECONDS)
    flag.unlink()
    assert cluster.wait()[0] == [0, 0]


def test_a_run_folder_that_the_nodes_do_not_share_is_refused_at_the_start(cluster, tmp_path):
    folders = [tmp_path / name for name in "ab"]
    for folder in folders:
        folder.mkdir()
    cluster.start("run", folders)
    statuses, logs = cluster.wait()
    assert (statuses, ["do not all see" in log for log in logs]) == ([2, 2], [True, True])
    assert not [path for folder in folders for path in folder.iterdir()]
