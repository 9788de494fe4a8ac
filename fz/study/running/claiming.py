"""Let one job at a time work on a run of a study."""

from collections.abc import Iterator
from contextlib import contextmanager

from fz.errors import FzError
from fz.locking import Lock
from fz.study.plan.study import StudyRun


@contextmanager
def claim(run: StudyRun, *, wait: bool) -> Iterator[bool]:
    """Keep other jobs off `run`, and yield whether that worked. A dead job's claim lapses, so no wait is for ever."""
    lock = Lock(run.folder.with_name(f".{run.folder.name}.study-lock"), run.name)
    try:
        yield _acquire(lock, run, wait=wait) and _is_idle(run, wait=wait)
    finally:
        lock.release()


def _is_idle(run: StudyRun, *, wait: bool) -> bool:
    """Tell whether no `fz fit` is at work in the run folder, as one that outlived a killed study would be."""
    if not run.folder.is_dir():
        return True
    lock = Lock(run.folder / ".lock", run.name)
    try:
        return _acquire(lock, run, wait=wait)
    finally:
        lock.release()


def _acquire(lock: Lock, run: StudyRun, *, wait: bool) -> bool:
    try:
        return lock.acquire(wait=wait)
    except OSError as error:
        raise FzError(f"Cannot write in {run.study_folder}: {error.strerror}. Choose another --run_dir.") from error
