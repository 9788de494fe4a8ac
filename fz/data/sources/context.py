"""What every reader shares: its file, its documents, its limits, its account of what it skipped, and its bookmark."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from fz.data.sources.source import Source
from fz.errors import FzError

# Raise this when the same files and settings come to give other documents. Release 0.1 read by version 1. Release 0.2
# read by version 2, which the readers can still do, for the runs that began on it.
READING_VERSION = 3
_COMPRESSED_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".xz", ".bz2")
MAX_ROW_CHARS = 50_000_000  # a row is held in memory whole, whereas a text file is streamed
MAX_NESTING = 200
MAX_EXPANSION = 250  # decompressed over compressed size, once past the next figure
FREE_EXPANSION_BYTES = 100_000_000
_MAX_FIELDS = 100  # some rows use their keys as data
_MAX_NAMED_FIELDS = 8


@dataclass(frozen=True)
class Entry:
    """A named stream of bytes.

    Attributes:
        path: Its name in messages. That of an archive's member begins with the archive's.
        open: Opens it anew.
        is_seekable: Whether seeking is cheap.
        is_read_forwards: Whether it is cheap to open only after the files that are stored before it, as in a tar.
        on_expansion: Told how many bytes it has given so far, for a limit that it shares with other files.
        stamp: Changes whenever its content does. An archive's member has none, since it is no file by itself.
    """

    path: PurePath
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    is_seekable: bool = True
    is_read_forwards: bool = False
    is_remote: bool = False
    on_expansion: Callable[[int], None] | None = None
    stamp: str | None = None

    def __str__(self) -> str:
        return str(self.path)

    @property
    def suffix(self) -> str:
        """The lower-case suffix that names its format: `.csv` for `DATA.CSV.gz`."""
        is_compressed = self.path.suffix.lower() in _COMPRESSED_SUFFIXES
        return (PurePath(self.path.stem) if is_compressed else self.path).suffix.lower()


def disk_entry(path: Path) -> Entry:
    """Return the entry of a file on disk."""
    status = path.stat()
    return Entry(path, status.st_size, lambda: path.open("rb"), stamp=f"{status.st_mtime_ns} {status.st_ctime_ns}")


class Document(NamedTuple):
    """A text, in chunks of any size so that it need not fit in memory."""

    chunks: Iterable[str]
    is_python_file: bool = False


@dataclass
class Ledger:
    """Count what was skipped or assumed, with the first case of each kind, and the files read in each way.

    Attributes:
        left_out: The characters of running text in each field that is no part of its row's document.
        kept_chars: The characters of the documents whose rows were searched for such fields.
    """

    skip_broken: bool
    counts: dict[str, int] = field(default_factory=dict)
    first_cases: dict[str, str] = field(default_factory=dict)
    shapes: dict[str, int] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    kept_chars: int = 0
    is_muted: bool = False  # while a resumed reading passes over what is counted already

    def count(self, kind: str, example: object = "") -> None:
        if not self.is_muted:
            self.counts[kind] = self.counts.get(kind, 0) + 1
            self.first_cases.setdefault(kind, str(example))

    def read_as(self, shape: str) -> None:
        """Count a file that is read in this way, such as "the column 'body'"."""
        if not self.is_muted:
            self.shapes[shape] = self.shapes.get(shape, 0) + 1

    def leave_out(self, fields: dict[str, int], kept_chars: int) -> None:
        """Count the characters that some rows lose, by field, and those that they keep."""
        if not self.is_muted:
            self.kept_chars += kept_chars
            for name, num_chars in fields.items():
                name = name if name in self.left_out or len(self.left_out) < _MAX_FIELDS else "(others)"
                self.left_out[name] = self.left_out.get(name, 0) + num_chars

    def add(self, later: "Ledger") -> None:
        """Count all that a later reading counted."""
        for own, other in ((self.counts, later.counts), (self.shapes, later.shapes)):
            for kind, count in other.items():
                own[kind] = own.get(kind, 0) + count
        self.first_cases = later.first_cases | self.first_cases
        self.leave_out(later.left_out, later.kept_chars)

    @property
    def has_skipped_broken(self) -> bool:
        """Whether the reading would have stopped without `skip_broken`."""
        return any(kind.startswith("Skipped broken") for kind in self.counts)

    def broken(self, what: str, problem: str, remedy: str = "Correct it") -> None:
        """Stop at a broken "row" or "file", or count it if the user chose to skip them."""
        if not self.skip_broken:
            raise FzError(f"{problem}. {remedy}, or set skip_broken to true to leave out such {what}s.")
        self.count(f"Skipped broken {what}s", problem)

    def remarks(self) -> list[str]:
        """Return a line for each kind."""
        lines = [
            f"{kind}: {count:,}" + (f" (first: {self.first_cases[kind]})" if self.first_cases[kind] else "")
            for kind, count in self.counts.items()
        ]
        if self.left_out:
            percent = (self.kept_chars + sum(self.left_out.values())) / 100
            largest = sorted(self.left_out.items(), key=lambda pair: -pair[1])[:_MAX_NAMED_FIELDS]
            shares = [f"{name!r} {n / percent:.0f}%" if n >= percent else f"{name!r} under 1%" for name, n in largest]
            more = ", ..." * (len(self.left_out) > len(largest))
            lines.append(f"Fields left out, with their share of the rows' text: {', '.join(shares)}{more}")
        return lines


@dataclass
class Bookmark:
    """Where the current document lies, in plain values, so that another process can read on from it.

    Attributes:
        member: The position within its file, if that is an archive.
        anchor: A place in the file that its reader can start from. Empty for the file's start.
        passed: How many documents lie between the anchor and this one. Whoever takes the documents counts them.
    """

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
    reading_version: int = READING_VERSION

    @property
    def reads_as_0_2(self) -> bool:
        """Whether to drop preferred answers, reasoning and tool calls, and to take a WET file for plain text."""
        return self.reading_version < 3


class InterruptedReadingError(FzError):
    """Reading cannot go on for now, through no fault of the source. What is staged is worth keeping."""


class BrokenFileError(Exception):
    """A file cannot be read any further."""

    def __init__(self, problem: str, remedy: str = "Correct it") -> None:
        super().__init__(problem)
        self.problem, self.remedy = problem, remedy


def expansion_limit(num_bytes: int) -> int:
    """Return the bytes that so many compressed ones may give."""
    return max(FREE_EXPANSION_BYTES, num_bytes * MAX_EXPANSION)


def check_expansion(path: object, produced: int, consumed: int) -> None:
    """Refuse compressed data that grows far more than real text does."""
    if produced > expansion_limit(consumed):
        raise FzError(
            f"{path} expands to over {MAX_EXPANSION} times its size, which is the limit on decompression. "
            "If it is real text, decompress it first, or save a table as JSON lines."
        )
