"""`configs/cluster.sbatch`, with stand-ins that treat signals as SLURM's commands do."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "configs" / "cluster.sbatch"
STAND_INS = {
    "srun": "shift 2; trap 'kill -KILL $task; exit 137' TERM; \"$@\" & task=$!; wait $task",
    "scancel": 'test "$*" = "--signal=TERM 41" && kill -TERM "$(cat task)"',
    "fz": "trap 'sleep 0.3; echo saved; exit 143' TERM; echo $$ > task; echo \"$2\"\n"
    "for _ in $(seq 200); do sleep 0.05; done",
}


@pytest.mark.skipif(not shutil.which("setsid"), reason="SLURM's nodes run Linux")
@pytest.mark.parametrize("send", [os.kill, os.killpg], ids=["the script", "all its processes"])
def test_sigterm_lets_the_tasks_save_and_their_status_is_the_jobs(send, tmp_path):
    for name, code in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{code}\n")
        (tmp_path / name).chmod(0o755)
    variables = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "41"}
    options = {"cwd": tmp_path, "env": variables, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(["bash", SCRIPT, "two $words"], **options) as job:
        assert job.stdout.readline() == "two $words\n"
        send(job.pid, signal.SIGTERM)
        assert (job.stdout.read(), job.wait()) == ("saved\n", 143)
