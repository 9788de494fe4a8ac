"""Print notes, tables and progress so that nobody's text can drive the terminal."""

import os
import re
import sys
import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from types import TracebackType
from typing import IO, Self

# Controls other than tab and line feed, bidirectional overrides, and lone surrogates.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_PLAIN_LINE_SECONDS = 15.0
_UNLIMITED_WIDTH = 10_000


def printable(text: str) -> str:
    """Return `text` with each control character spelled as an escape, such as `\\x1b`."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def note(message: str) -> None:
    """Tell the user something on standard error, which leaves standard output to results."""
    try:
        print(printable(message) + "\n", end="", file=sys.stderr, flush=True)  # one write, since threads share it
    except OSError:  # a dead `tee` or a full log must not end a run
        discard(sys.stderr)


def discard(stream: IO[str]) -> None:
    """Send all further output of `stream` nowhere, along with what it has failed to write."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], file: IO[str] | None = None) -> None:
    """Print a table whose first column is flush left and whose others are flush right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(printable(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    file = file or sys.stdout
    width = None if file.isatty() else _UNLIMITED_WIDTH
    Console(file=file, width=width, markup=False, emoji=False, highlight=False).print(table)


class Progress:
    """Show how far a long stage is: a bar on a terminal, a plain line every few seconds elsewhere.

    A stage `within` another shows itself in that one's place, and needs no `with`.
    """

    def __init__(
        self,
        stage: str,
        total: float | None,
        unit: str,
        *,
        done: float = 0,
        visible: bool = True,
        within: "Progress | None" = None,
    ) -> None:
        self._within = within
        self._stage, self._total, self._unit, self._visible = printable(stage), total, unit, visible
        self._first = self._done = done
        self._detail = ""
        self._started = self._printed = time.monotonic()
        self._bar = None
        if visible and not within and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(bar_width=20),
                progress.TextColumn("{task.fields[status]}", markup=False),
                console=Console(stderr=True),
                refresh_per_second=2,
                redirect_stdout=False,
                transient=True,
            )
            self._task = self._bar.add_task(self._stage, total=total, completed=int(done), status="")

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar:
            self._bar.stop()
        if self._visible and kind is None:
            elapsed = _clock(time.monotonic() - self._started)
            note(f"{self._stage}: {self._done:,.0f} {self._unit} in {elapsed}")

    def advance(self, amount: float = 1) -> None:
        """Count `amount` more units as done."""
        self.update(self._done + amount)

    def update(self, done: float, detail: str | None = None) -> None:
        """Set how many units are done and, if given, a short remark such as the current loss."""
        self._done = done
        if detail is not None:
            self._detail = printable(detail)
        now = time.monotonic()
        if self._within:
            self._within.update(self._within._done, f"({self._stage}: {self._status(now)})")
        elif self._bar and now - self._printed >= 0.1:
            self._printed = now
            self._bar.update(self._task, completed=done, status=self._status(now))
        elif self._visible and now - self._printed >= _PLAIN_LINE_SECONDS:
            self._printed = now
            note(f"{self._stage}: {self._status(now)}")

    def _status(self, now: float) -> str:
        total = f"/{self._total:,.0f}" if self._total else ""
        parts = [f"{self._done:,.0f}{total} {self._unit}", self._detail]
        if self._total and self._done > self._first:
            left = (now - self._started) * max(self._total - self._done, 0) / (self._done - self._first)
            parts.append(f"{_clock(left)} left")
        return ", ".join(filter(None, parts))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
