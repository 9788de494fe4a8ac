"""What every reader shares: its file, its documents, its limits, and its tally of what it skipped."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import IO, NamedTuple

from fz.data.sources.source import Source
from fz.errors import FzError

READING_VERSION = 5  # raise it when the same files and settings come to give other documents, or another index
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
        stamp: Changes whenever its content does.
    """

    path: PurePath
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    is_seekable: bool = True
    is_read_forwards: bool = False
    is_remote: bool = False
    on_expansion: Callable[[int], None] | None = None
    stamp: str = ""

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
    group: str | None = None


@dataclass
class Tally:
    """Count what was skipped, with the first case of each kind, and the files read in each way.

    Attributes:
        left_out: The characters of running text in each field that is no part of its row's document.
        kept_chars: The characters of the documents whose rows were searched for such fields.
        num_tables: The files whose rows have columns.
    """

    skip_broken: bool
    counts: dict[str, int] = field(default_factory=dict)
    first_cases: dict[str, str] = field(default_factory=dict)
    shapes: dict[str, int] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    kept_chars: int = 0
    num_files: int = 0
    num_tables: int = 0

    def count(self, kind: str, example: object = "") -> None:
        self.counts[kind] = self.counts.get(kind, 0) + 1
        self.first_cases.setdefault(kind, str(example))

    def read_as(self, shape: str) -> None:
        """Count a file that is read in this way, such as "the column 'body'"."""
        self.shapes[shape] = self.shapes.get(shape, 0) + 1

    def leave_out(self, fields: dict[str, int], kept_chars: int) -> None:
        """Count the characters that some rows lose, by field, and those that they keep."""
        self.kept_chars += kept_chars
        for name, num_chars in fields.items():
            name = name if name in self.left_out or len(self.left_out) < _MAX_FIELDS else "(others)"
            self.left_out[name] = self.left_out.get(name, 0) + num_chars

    def add(self, later: "Tally") -> None:
        """Count all that a later reading counted."""
        for own, other in ((self.counts, later.counts), (self.shapes, later.shapes)):
            for kind, count in other.items():
                own[kind] = own.get(kind, 0) + count
        self.first_cases = later.first_cases | self.first_cases
        self.num_files, self.num_tables = self.num_files + later.num_files, self.num_tables + later.num_tables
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


@dataclass(frozen=True)
class ReadContext:
    """What a reader needs besides its file.

    Attributes:
        scratch: A folder in the cache for temporary files.
        is_stray: The file's format is a minority in its folder, so it may not be meant as data.
        may_lack_columns: A missing key is a null, as it is on the hub.
        path_suffix: Keep only the rows whose `path` ends so.
        group_column: The column that names a row's group.
    """

    source: Source
    tally: Tally
    scratch: Path
    is_stray: bool = False
    may_lack_columns: bool = False
    path_suffix: str | None = None
    group_column: str | None = None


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
