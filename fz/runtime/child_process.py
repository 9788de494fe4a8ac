"""Run a command of fz as a child process that stops when this one is told to."""

import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from types import FrameType
from typing import IO, NamedTuple

from fz.runtime.terminal import note

COMMAND = (sys.executable, "-m", "fz")
_FORWARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_ERROR_PREFIX = "fz: error: "


class Exit(NamedTuple):
    """How a child ended. `stop_signal` is the signal that this process received meanwhile, or 0."""

    status: int
    reason: str
    stop_signal: int


def run_command(arguments: Sequence[str], *, output: IO[bytes] | None = None) -> Exit:
    """Run fz, relay what it prints to standard error, and forward stop signals. `output` takes its standard output."""
    child: subprocess.Popen[str] | None = None
    received: list[int] = []

    def forward(number: int, _: FrameType | None) -> None:
        received.append(number)
        if child:  # after Ctrl-C it gets the signal twice, which it takes as once
            child.send_signal(number)

    forwarded = _FORWARDED if threading.current_thread() is threading.main_thread() else ()  # no other gets signals
    previous = {number: signal.signal(number, forward) for number in forwarded}
    try:
        with subprocess.Popen(
            [*COMMAND, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output or subprocess.PIPE,
            stderr=subprocess.PIPE if output else subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as child:
            if received:  # it came before there was a child to pass it to
                child.terminate()
            error, last_line = "", ""
            for line in filter(None, map(str.rstrip, child.stdout or child.stderr or ())):
                last_line = line
                if error or line.startswith(_ERROR_PREFIX):
                    error += f"{line} "
                note(f"  {line}")
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    status = child.returncode
    if status < 0:
        reason = f"fz {arguments[0]} was ended by signal {-status} ({signal.strsignal(-status)})."
    else:
        reason = error.removeprefix(_ERROR_PREFIX).strip() or f"fz {arguments[0]} exited with {status}: {last_line}"
    return Exit(status, reason, received[0] if received else 0)
