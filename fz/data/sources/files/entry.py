"""A file to read, whether it lies on disk, in an archive or on the hub."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO

_COMPRESSED_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".xz", ".bz2")


@dataclass(frozen=True)
class Entry:
    """A named stream of bytes.

    Attributes:
        path: Its name in messages. That of an archive's member begins with the archive's.
        open: Opens it anew.
        is_seekable: Whether seeking is cheap.
        is_read_forwards: Whether it is cheap to open only after the files that are stored before it, as in a tar.
        on_expansion: Told how many bytes it has given so far, for a limit that it shares with other files.
    """

    path: PurePath
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    is_seekable: bool = True
    is_read_forwards: bool = False
    is_remote: bool = False
    on_expansion: Callable[[int], None] | None = None

    def __str__(self) -> str:
        return str(self.path)

    @property
    def suffix(self) -> str:
        """The lower-case suffix that names its format: `.csv` for `DATA.CSV.gz`."""
        is_compressed = self.path.suffix.lower() in _COMPRESSED_SUFFIXES
        return (PurePath(self.path.stem) if is_compressed else self.path).suffix.lower()


def disk_entry(path: Path) -> Entry:
    """Return the entry of a file on disk."""
    return Entry(path, path.stat().st_size, lambda: path.open("rb"))
