"""Run `fz fit` as a child process that stops when the study is told to."""

import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from types import FrameType
from typing import NamedTuple

from fz.terminal import note

FIT_COMMAND = (sys.executable, "-m", "fz", "fit")
_FORWARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_ERROR_PREFIX = "fz: error: "


class Exit(NamedTuple):
    """How a child ended. `stop_signal` is the signal that the study itself received meanwhile, or 0."""

    status: int
    reason: str
    stop_signal: int


def run_fit(arguments: Sequence[str]) -> Exit:
    """Run `fz fit`, relay its output to standard error, and forward stop signals to it."""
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
            [*FIT_COMMAND, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as child:
            if received:  # it came before there was a child to pass it to
                child.terminate()
            error, last_line = "", ""
            for line in filter(None, map(str.rstrip, child.stdout or ())):
                last_line = line
                if error or line.startswith(_ERROR_PREFIX):
                    error += f"{line} "
                note(f"  {line}")
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    status = child.returncode
    if status < 0:
        reason = f"fz fit was ended by signal {-status} ({signal.strsignal(-status)})."
    else:
        reason = error.removeprefix(_ERROR_PREFIX).strip() or f"fz fit exited with {status}: {last_line}"
    return Exit(status, reason, received[0] if received else 0)
