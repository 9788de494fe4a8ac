"""Let one job at a time write something, on any file system that jobs on several machines may share.

`flock` alone is not enough: some cluster file systems lack it, and on others it is local to a node. So the holder also
keeps a lease, a file that it creates exclusively and touches every second. A lease is taken over at once if its
process is known to be dead, and otherwise after it has been watched standing still. No two clocks are compared.
"""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from filelock import FileLock, SoftFileLease, Timeout

from fz.errors import FzError
from fz.runtime.terminal import note

LEASE_SECONDS = 60.0
_HEARTBEAT_SECONDS = 1.0
_POLL_SECONDS = 0.1
_SILENT_SECONDS = 3.0  # a shorter wait is not worth a message


class Lock:
    """The right to write `what`, such as "the run folder runs/a". `with` waits for it.

    `path` is the lock's file, whose folder is made if need be. A place that cannot be written raises OSError.
    """

    def __init__(self, path: Path, what: str) -> None:
        self._path, self._what = path, what
        self._lease_path = path.with_name(f"{path.name}.lease")
        # Where `flock` works, it also protects a holder that is suspended and cannot renew its lease.
        self._flock = FileLock(path, thread_local=False, fallback_to_soft=False)
        self._lease = SoftFileLease(
            self._lease_path, lease_duration=LEASE_SECONDS, heartbeat_interval=_HEARTBEAT_SECONDS, thread_local=False
        )

    def __enter__(self) -> Self:
        self.acquire(wait=True)
        return self

    def __exit__(self, *error: object) -> None:
        self.release()

    @property
    def is_held(self) -> bool:
        """Whether this object has taken the lock and not released it."""
        return self._lease.is_locked

    @property
    def seems_taken(self) -> bool:
        """Whether some job holds the lock, or died with it. Finding out which can take seconds."""
        return self._lease_path.exists()

    def acquire(self, *, wait: bool) -> bool:
        """Take the lock, and return whether that worked. Without `wait`, give up once its holder proves alive."""
        if self.is_held:
            return True
        self._path.parent.mkdir(parents=True, exist_ok=True)
        started, has_spoken = time.monotonic(), False
        first_beat = None
        try:
            while True:
                has_flock = self._try_flock()
                if has_flock and self._try_lease():
                    return True
                beat = self._heartbeat()
                first_beat = first_beat or beat
                holder_is_alive = not has_flock or beat not in (first_beat, None)
                if holder_is_alive and not wait:
                    return False
                if not has_spoken and (holder_is_alive or time.monotonic() - started > _SILENT_SECONDS):
                    note(self._waiting_message(holder_is_alive))
                    has_spoken = True
                time.sleep(_POLL_SECONDS)
        finally:
            if not self.is_held:
                self._flock.release(force=True)

    def check(self) -> None:
        """Raise if another job has taken the lock over. Call this before a write that must not be shared."""
        owner = self._lease.owner
        if owner is None or owner.token != self._lease.token:
            raise FzError(
                f"This job has lost its lock on {self._what}: it stood still for over {LEASE_SECONDS:.0f} seconds "
                f"and another job took over, or {self._lease_path} was deleted. Run the command again."
            )

    def release(self) -> None:
        """Give up the lock, if this object has it."""
        self._lease.release(force=True)
        self._flock.release(force=True)

    def _try_flock(self) -> bool:
        """Return False only if a live process holds the `flock`."""
        try:
            self._flock.acquire(blocking=False)
        except Timeout:
            return False
        except OSError:  # the file system has none, or cannot be written, which this then reports
            self._path.touch()
        return True

    def _try_lease(self) -> bool:
        for _ in range(2):  # the first try may only clear a dead job's lease away
            with suppress(Timeout):
                self._lease.acquire(blocking=False)
                return True
        return False

    def _heartbeat(self) -> int | None:
        # Opening the file makes NFS ask the server, where `stat` alone may answer from its cache.
        with suppress(OSError), self._lease_path.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
        return None

    def _waiting_message(self, holder_is_alive: bool) -> str:
        if holder_is_alive:
            return f"Waiting for another job that is writing {self._what}"
        return f"The job that was writing {self._what} seems dead. Waiting up to {LEASE_SECONDS:.0f} seconds to be sure"
