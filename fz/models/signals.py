"""Turn SIGINT, SIGTERM and SLURM's SIGUSR1 warning into an orderly stop."""

import os
import re
import signal
import subprocess
from types import FrameType, TracebackType
from typing import Any, Self

from fz.data.loader import STOP_SIGNALS
from fz.errors import FzError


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
        self._before = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        self.defer(False)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def defer(self, deferred: bool) -> None:
        """Choose between the two behaviours. This also takes the signals back from Lightning."""
        self._deferred = deferred
        for number in STOP_SIGNALS:
            signal.signal(number, self._handle)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or number
        if not self._deferred:
            self._deferred = True  # a second signal must not break into the clean-up
            raise Stopped(number)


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
