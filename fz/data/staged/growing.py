"""A file that is written from start to end, maybe by several jobs one after another."""

import zlib
from pathlib import Path
from typing import NamedTuple

_BLOCK_BYTES = 1 << 20


class Extent(NamedTuple):
    """The start of a file, as its length and checksum."""

    num_bytes: int = 0
    checksum: int = 0


def begins_with(path: Path, extent: Extent) -> bool:
    """Tell whether all of `extent` reached the disk, and is still there."""
    checksum, missing = 0, extent.num_bytes
    if not path.is_file():
        return False
    with path.open("rb") as file:
        while block := file.read(min(missing, _BLOCK_BYTES)):
            checksum, missing = zlib.crc32(block, checksum), missing - len(block)
    return not missing and checksum == extent.checksum


class GrowingFile:
    """Keeps the start of a file, if asked to, and writes after it."""

    def __init__(self, path: Path, kept: Extent | None = None) -> None:
        if kept is None:
            path.unlink(missing_ok=True)  # another process may still have it open
        self._num_bytes, self._checksum = kept or Extent()
        self._file = path.open("wb" if kept is None else "rb+")
        self._file.seek(self._num_bytes)
        self._file.truncate()
        self._to_skip = 0

    @property
    def closed(self) -> bool:
        return self._file.closed

    def skip_next(self, num_bytes: int) -> None:
        """Drop so many of the next bytes written, because the file holds them already."""
        self._to_skip = num_bytes

    def write(self, data: bytes) -> None:
        """Add bytes at the end."""
        new = memoryview(data)[self._to_skip :]
        self._to_skip -= len(data) - len(new)
        self._file.write(new)
        self._num_bytes, self._checksum = self._num_bytes + len(new), zlib.crc32(new, self._checksum)

    def extent(self) -> Extent:
        """Hand all that is written to the system, and return how much that is."""
        self._file.flush()
        return Extent(self._num_bytes, self._checksum)

    def close(self) -> None:
        """Write what is left, and close the file."""
        self._file.close()
