"""Turn SIGINT, SIGTERM and SLURM's SIGUSR1 warning into an orderly stop."""

import os
import re
import signal
import subprocess
import threading
from contextlib import suppress
from types import FrameType, TracebackType
from typing import Any, Self

from fz.errors import FzError
from fz.runtime import peers, ranks

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Stopped(BaseException):
    """A signal ended the run. `step` is where it was saved, or None if it was not training."""

    def __init__(self, number: int, step: int | None = None) -> None:
        super().__init__(number, step)
        self.number, self.step = number, step

    @property
    def wants_requeue(self) -> bool:
        """SLURM requeues a pre-empted job by itself and a cancelled one must end, so only the warning asks."""
        return self.number == getattr(signal, "SIGUSR1", None) and "SLURM_JOB_ID" in os.environ


class StopSignals:
    """Within this context a signal raises `Stopped`, or, while deferred, only sets `received`."""

    def __init__(self) -> None:
        self.received = 0
        self._deferred = False
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # no other thread gets signals
            self._before = {number: signal.signal(number, self._handle) for number in STOP_SIGNALS}
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def defer(self) -> None:
        """From now on only note a signal, and leave the stop to `agreed`'s caller."""
        self._deferred = True

    def agreed(self) -> int:
        """Return the signal that any process has received, or 0. Every process must call this."""
        return max(ranks.gather(self.received)) if ranks.total([self.received])[0] else 0

    def stop_deferring(self) -> None:
        """Raise for a signal that came meanwhile, and for any later one at once."""
        self._deferred = False
        if number := self.agreed():
            raise Stopped(number)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        is_first, self.received = not self.received, self.received or number
        if not self._deferred:
            self._deferred = True  # a second signal must not break into the clean-up
            if peers.current:
                peers.current.pass_on(number)
            raise Stopped(number)
        if is_first:
            with suppress(OSError):  # not `print`, which this handler may have interrupted
                os.write(2, f"{signal.Signals(number).name}: saving after this step\n".encode())


def requeue() -> str:
    """Put this SLURM job back in the queue, and return its id."""
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID')}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        if not re.fullmatch(r"\d+(_\d+)?", job):
            raise OSError("that is no job id")
        subprocess.run(["scontrol", "requeue", job], check=True, capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        cause = getattr(error, "stderr", None) or error
        raise FzError(f"Cannot requeue SLURM job {job}: {str(cause).strip()}. Submit it again to resume.") from error
    return job
