"""End a process when another process of its job is dead, whatever it is doing, and never because one is slow.

Each process keeps one TCP connection to the first, which passes news on. The kernel closes a dead process's
connections, and answers keep-alive probes for a live one however busy it is. So silence means a lost node or link.

A process that waits inside Gloo or NCCL cannot be made to raise, so a thread ends it. That loses no more than a kill.
"""

import json
import os
import signal
import socket
import sys
import threading
from _thread import interrupt_main
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from fz.errors import FzError
from fz.runtime.terminal import printable

LOST_STATUS = 75  # EX_TEMPFAIL: the same command may well succeed
_TIMEOUT_VARIABLE, _DEFAULT_TIMEOUT, _LONGEST_TIMEOUT = "FZ_PEER_TIMEOUT", "60", 86_400
_PROBES = 12
_FAILURE_SECONDS = 10.0  # most failures reach all processes, and then each gives its own message
_STOP_SECONDS = 300.0  # Python handles a signal only once a long call into a library has returned
_NEWS_SECONDS = 3.0  # Gloo may notice a loss before the first process has passed it on
_SHOW_CURSOR = "\r\x1b[2K\x1b[?25h"


class LostContact(FzError):
    """An exchange with the other processes failed."""


@dataclass
class _Link:
    connection: socket.socket
    name: str
    arrivals: int = 0
    has_left: bool = False


def timeout_seconds() -> int:
    """Return how long a node may be out of reach before it counts as dead."""
    text = os.environ.get(_TIMEOUT_VARIABLE) or _DEFAULT_TIMEOUT
    if not text.isdecimal() or not 2 <= int(text) <= _LONGEST_TIMEOUT:
        raise FzError(f"{_TIMEOUT_VARIABLE} must be whole seconds from 2 to {_LONGEST_TIMEOUT:,}, not {text!r}.")
    return int(text)


class Watch:
    """This process's connections. If it `is_silent`, another process gives the message and the exit status."""

    def __init__(self, rank: int, *, is_silent: bool) -> None:
        self.name = f"Rank {rank} on {socket.gethostname()}"
        self._is_first, self._is_silent, self._timeout = rank == 0, is_silent, timeout_seconds()
        self._links: list[_Link] = []
        self._changed = threading.Condition()
        self._arrivals = 0
        self._trouble = ""
        self._is_over = False

    def add(self, connection: socket.socket, name: str) -> None:
        """Watch the process called `name` at the other end."""
        _keep_alive(connection, self._timeout)
        self._links.append(link := _Link(connection, name))
        threading.Thread(target=self._listen, args=[link], name=f"watching {name}", daemon=True).start()

    def wait_for_all(self) -> None:
        """Return once every process has called this. Unlike a wait in Gloo, it has no limit and yields to signals."""
        self._arrivals += 1
        if not self._is_first:
            self._send("here")
        with self._changed:
            while late := [link for link in self._links if link.arrivals < self._arrivals]:
                if gone := [link.name for link in late if link.has_left]:
                    raise LostContact(f"{gone[0]} has left the job. See its log.")
                self._changed.wait(0.2)
        if self._is_first:
            self._send("here")

    def pass_on(self, number: int) -> None:
        """Give the other processes the signal that is stopping this one."""
        self._send("signal", f"{self.name} was stopped by {signal.Signals(number).name}.", number)

    def leave(self, error: BaseException | None) -> None:
        """Say goodbye. If `error` only follows from another process's end, end as for that."""
        with self._changed:
            may_follow = isinstance(error, LostContact | RuntimeError)  # which is all that Gloo and NCCL raise
            if may_follow and self._changed.wait_for(lambda: self._trouble, _NEWS_SECONDS):
                self._end(self._trouble)
            self._is_over = True
        if error is not None:
            cause = str(error) if isinstance(error, FzError) else repr(error)
            self._send("failed", f"{self.name} failed: {' '.join(cause.split()).rstrip('.')}.")
        self._send("goodbye")
        for link in self._links:
            with suppress(OSError):
                link.connection.shutdown(socket.SHUT_WR)

    def disown(self) -> None:
        """Close a fork's copies of the connections, which would hide the death of its parent."""
        for link in self._links:
            link.connection.close()

    def _send(self, *message: Any, but: _Link | None = None) -> None:
        for link in self._links:
            if link is not but:
                with suppress(OSError):  # its listener finds out why
                    link.connection.sendall(json.dumps(message).encode() + b"\n")

    def _listen(self, link: _Link) -> None:
        fate = "has died"
        with link.connection:
            try:
                for message in _messages(link.connection):
                    self._hear(link, *message)
                    if link.has_left:
                        return
            except (ConnectionResetError, BrokenPipeError):
                pass
            except OSError:
                fate = f"has been out of reach for {self._timeout} seconds: its node or the network is down"
        self._hear(link, "dead", f"{link.name} {fate}.")

    def _hear(self, link: _Link, kind: str, news: str = "", number: int = 0) -> None:
        with self._changed:
            link.arrivals += kind == "here"
            link.has_left |= kind == "goodbye"
            self._changed.notify_all()
            if not news or self._is_over:
                return
            self._send(kind, news, number, but=link)
            self._trouble = self._trouble or news
            if kind == "dead":
                self._end(self._trouble)
            if kind == "signal":
                interrupt_main(signal.Signals(number))
            timer = threading.Timer(_STOP_SECONDS if kind == "signal" else _FAILURE_SECONDS, self._end_unless_over)
            timer.daemon = True
            timer.start()

    def _end_unless_over(self) -> None:
        with self._changed:
            if not self._is_over:
                self._end(self._trouble)

    def _end(self, cause: str) -> NoReturn:
        self._send("dead", cause)  # or else the others would name this process
        if self._is_silent:
            os._exit(0)
        line = printable(f"fz: error: {cause} The job ends here, and the same command resumes it.")
        with suppress(OSError):  # not `print`, whose lock the main thread may hold
            os.write(2, f"{_SHOW_CURSOR if os.isatty(2) else ''}{line}\n".encode(errors="replace"))
        os._exit(LOST_STATUS)


current: Watch | None = None  # of the job that this process is in, if fz has connected it


def _forget() -> None:
    global current
    if current:
        current.disown()
    current = None


os.register_at_fork(after_in_child=_forget)


def _messages(connection: socket.socket) -> Iterator[list[Any]]:
    rest = b""
    while received := connection.recv(4096):
        *lines, rest = (rest + received).split(b"\n")
        yield from map(json.loads, lines)


def _keep_alive(connection: socket.socket, seconds: int) -> None:
    interval = max(seconds // _PROBES, 1)
    options = {
        "TCP_NODELAY": 1,
        "TCP_KEEPALIVE" if sys.platform == "darwin" else "TCP_KEEPIDLE": interval,
        "TCP_KEEPINTVL": interval,
        "TCP_KEEPCNT": seconds // interval - 1,
        "TCP_USER_TIMEOUT": 1000 * seconds,  # no probe is sent while a message is under way
    }
    connection.settimeout(None)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in options.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
