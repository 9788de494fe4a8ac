"""What every reader shares: its documents, its limits, its account of what it skipped, and its place."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from fz.data.sources.source import Source
from fz.errors import FzError

MAX_ROW_CHARS = 50_000_000  # a row is held in memory whole, whereas a text file is streamed
MAX_NESTING = 200
MAX_EXPANSION = 250  # decompressed over compressed size, once past the next figure
FREE_EXPANSION_BYTES = 100_000_000


class Document(NamedTuple):
    """A text, in chunks of any size so that it need not fit in memory."""

    chunks: Iterable[str]
    is_python_file: bool = False


@dataclass
class Ledger:
    """Count what was skipped or assumed, with the first case of each kind, and the files read in each way."""

    skip_broken: bool
    counts: dict[str, int] = field(default_factory=dict)
    first_cases: dict[str, str] = field(default_factory=dict)
    shapes: dict[str, int] = field(default_factory=dict)
    is_muted: bool = False  # while a resumed reading passes over what is counted already

    def count(self, kind: str, example: object = "") -> None:
        if not self.is_muted:
            self.counts[kind] = self.counts.get(kind, 0) + 1
            self.first_cases.setdefault(kind, str(example))

    def read_as(self, shape: str) -> None:
        """Count a file that is read in this way, such as "the column 'body'"."""
        if not self.is_muted:
            self.shapes[shape] = self.shapes.get(shape, 0) + 1

    def broken(self, what: str, problem: str, remedy: str = "Correct it") -> None:
        """Stop at a broken "row" or "file", or count it if the user chose to skip them."""
        if not self.skip_broken:
            raise FzError(f"{problem}. {remedy}, or set skip_broken to true to leave out such {what}s.")
        self.count(f"Skipped broken {what}s", problem)

    def remarks(self) -> list[str]:
        """Return a line for each kind."""
        return [
            f"{kind}: {count:,}" + (f" (first: {self.first_cases[kind]})" if self.first_cases[kind] else "")
            for kind, count in self.counts.items()
        ]


@dataclass
class Bookmark:
    """Where the current document lies, in plain values, so that another process can read on from it.

    Attributes:
        file: The position of its file in the split.
        member: The position within that file, if it is an archive.
        anchor: A place in the file that its reader can start from. Empty for the file's start.
        passed: How many documents lie between the anchor and this one. Whoever takes the documents counts them.
    """

    file: int = 0
    member: int = 0
    anchor: dict[str, Any] = field(default_factory=dict)
    passed: int = 0

    def move_to(self, anchor: dict[str, Any]) -> None:
        """Say that the next document is the first after `anchor`."""
        self.anchor, self.passed = anchor, 0


@dataclass(frozen=True)
class ReadContext:
    """What a reader needs besides its file.

    Attributes:
        scratch: A folder in the cache for temporary files.
        is_stray: The file's format is a minority in its folder, so it may not be meant as data.
        may_lack_columns: A missing key is a null, as it is on the hub.
        path_suffix: Keep only the rows whose `path` ends so.
    """

    source: Source
    ledger: Ledger
    bookmark: Bookmark
    scratch: Path
    is_stray: bool = False
    may_lack_columns: bool = False
    path_suffix: str | None = None


class InterruptedReadingError(FzError):
    """Reading cannot go on for now, through no fault of the source. What is staged is worth keeping."""


class BrokenFileError(Exception):
    """A file cannot be read any further."""

    def __init__(self, problem: str, remedy: str = "Correct it") -> None:
        super().__init__(problem)
        self.problem, self.remedy = problem, remedy


def check_expansion(path: object, produced: int, consumed: int) -> None:
    """Refuse compressed data that grows far more than real text does."""
    if produced > max(FREE_EXPANSION_BYTES, consumed * MAX_EXPANSION):
        raise FzError(
            f"{path} expands to over {MAX_EXPANSION} times its size, which is the limit on decompression. "
            "If it is real text, decompress it first."
        )
