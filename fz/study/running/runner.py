"""Train the runs of a study one after another, each as an ordinary `fz fit`."""

import fcntl
import signal
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO

import yaml

from fz.errors import FzError
from fz.machine.child import Exit, run_fit
from fz.storage import write_text
from fz.study.plan.study import Study, StudyRun, nest
from fz.study.running.records import check_unchanged, write_record
from fz.terminal import note

_STOP_STATUSES = (128 + signal.SIGINT, 128 + signal.SIGTERM)


@dataclass
class Outcome:
    """What a pass over runs came to. `stop_status` is the exit status to give if it was cut short."""

    failures: dict[str, str] = field(default_factory=dict)
    stop_status: int | None = None


def train(study: Study, runs: Sequence[StudyRun]) -> Outcome:
    """Train those of `runs` that are not finished. A failure does not stop the others; a signal does.

    A run that another job holds is put off to the end and then waited for, so jobs can share a study.
    """
    outcome = Outcome()
    queue = deque((run, False) for run in runs)
    while queue and outcome.stop_status is None:
        run, wait = queue.popleft()
        if run.finished:
            continue
        with _open_lock(run) as lock:
            if wait:
                note(f"Waiting for the job that is training {run.name}")
            if not _acquire(lock, wait=wait):
                queue.append((run, True))
            elif not run.finished:
                done = sum(other.finished for other in study.runs)
                note(f"Training {run.name} ({done} of {len(study.runs)} runs finished)")
                _settle(run, _fit(study, run, lock), outcome)
    return outcome


def _open_lock(run: StudyRun) -> IO[bytes]:
    try:
        run.folder.parent.mkdir(parents=True, exist_ok=True)
        return (run.folder.parent / f".{run.folder.name}.study-lock").open("ab")
    except OSError as error:
        raise FzError(f"Cannot write in {run.study_folder}: {error.strerror}. Choose another --run_dir.") from error


def _acquire(lock: IO[bytes], *, wait: bool) -> bool:
    with suppress(OSError):  # some cluster file systems have no flock; `fz fit` still guards its folder
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return False
    return True


def _fit(study: Study, run: StudyRun, lock: IO[bytes]) -> Exit:
    check_unchanged(study)  # another job may have worked here since this one began
    write_record(run)
    overrides = run.folder.with_suffix(".yaml")
    write_text(overrides, yaml.safe_dump(nest(run.overrides)))
    arguments = ["--config", str(run.source.base), "--config", str(overrides), "--run_dir", str(run.folder)]
    # The child shares the lock, so a run that outlives a killed study is not started a second time.
    return run_fit(arguments, keep_open=[lock.fileno()])


def _settle(run: StudyRun, ended: Exit, outcome: Outcome) -> None:
    if ended.stop_signal:
        # SIGUSR1 is SLURM's warning, after which a run that has requeued its job exits with 0.
        requeued = ended.stop_signal == signal.SIGUSR1 and ended.status == 0
        outcome.stop_status = 0 if requeued else 128 + ended.stop_signal
    elif ended.status in _STOP_STATUSES or (ended.status == 0 and not run.finished):
        outcome.stop_status = ended.status
    elif not run.finished:
        write_record(run, ended.reason)
        outcome.failures[run.name] = ended.reason
