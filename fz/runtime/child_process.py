"""Child processes that stop when this one is told to, and that do not outlive it."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from types import FrameType
from typing import IO, NamedTuple, Self

from fz.runtime.terminal import note

COMMAND = (sys.executable, "-m", "fz")
_FORWARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_ENDS_WITH_INPUT = "FZ_ENDS_WITH_INPUT"
_ERROR_PREFIX = "fz: error: "


class Exit(NamedTuple):
    """How a child ended. `stop_signal` is the signal that this process received meanwhile, or 0."""

    status: int
    reason: str
    stop_signal: int


class StopRelay:
    """Within its context, passes each stop signal on to its children, which any thread may start.

    Attributes:
        received: The first such signal, or 0.
    """

    def __init__(self) -> None:
        self.received = 0
        self.children: set[subprocess.Popen[str]] = set()

    def __enter__(self) -> Self:
        forwarded = _FORWARDED if threading.current_thread() is threading.main_thread() else ()  # no other gets any
        self._previous = {number: signal.signal(number, self._forward) for number in forwarded}
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _forward(self, number: int, _: FrameType | None) -> None:
        self.received = self.received or number
        for child in list(self.children):  # after Ctrl-C it gets the signal twice, which it takes as once
            child.send_signal(number)


def run_command(
    arguments: Sequence[str],
    *,
    output: IO[bytes] | None = None,
    relay: StopRelay | None = None,
    variables: Mapping[str, str | None] | None = None,
    label: str = "",
) -> Exit:
    """Run fz, show what it prints on standard error, and forward stop signals. `output` takes its standard output."""
    environment = {**os.environ, **(variables or {}), _ENDS_WITH_INPUT: "1"}
    with (
        nullcontext(relay) if relay else StopRelay() as relay,
        subprocess.Popen(
            [*COMMAND, *arguments],
            stdin=subprocess.PIPE,
            stdout=output or subprocess.PIPE,
            stderr=subprocess.PIPE if output else subprocess.STDOUT,
            env={name: value for name, value in environment.items() if value is not None},
            text=True,
            errors="replace",
        ) as child,
    ):
        relay.children.add(child)
        if relay.received:  # it came before there was a child to pass it to
            child.terminate()
        error, last_line = "", ""
        for line in filter(None, map(str.rstrip, child.stdout or child.stderr or ())):
            last_line = line
            if error or line.startswith(_ERROR_PREFIX):
                error += f"{line} "
            note(f"  {label}{line}")
    relay.children.discard(child)
    status = child.returncode
    if status < 0:
        reason = f"fz {arguments[0]} was ended by signal {-status} ({signal.strsignal(-status)})."
    else:
        reason = error.removeprefix(_ERROR_PREFIX).strip() or f"fz {arguments[0]} exited with {status}: {last_line}"
    return Exit(status, reason, relay.received)


def stop_with_caller() -> None:
    """If `run_command` started this process, let it save and stop once that caller is dead, which closes its input."""

    def watch() -> None:
        os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    if os.environ.pop(_ENDS_WITH_INPUT, None):
        threading.Thread(target=watch, name="watching the caller", daemon=True).start()


def num_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def end_with_parent() -> None:
    """Call this in a worker of `multiprocessing`. Blocked on a pipe, it would outlive a killed parent for ever."""
    parent, parent_id = multiprocessing.parent_process(), os.getppid()

    def watch() -> None:
        while parent and parent.is_alive() and os.getppid() == parent_id:  # a sibling can keep the first true
            parent.join(0.5)
        os._exit(1)

    if parent:
        threading.Thread(target=watch, name="watching the parent", daemon=True).start()
