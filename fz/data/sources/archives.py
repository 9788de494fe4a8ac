"""List a zip or tar archive as if it were a folder. Nothing is unpacked to disk."""

import io
import stat
import tarfile
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from fz.data.sources.context import BrokenFileError, Entry, Tally, check_expansion
from fz.data.sources.decoding import BLOCK_BYTES, is_compressed, read_bytes
from fz.data.sources.listing import is_clutter

_TAR_SUFFIXES = (".tar", ".tgz", ".txz", ".tbz", ".tbz2", ".tzst")
_NUM_CURSORS = 2  # a member may be read twice, and neither reading should have to go back
_MAX_HEADER_BYTES = 1 << 20
_JUMP_BYTES = 4 * BLOCK_BYTES


class _Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], Any] | None  # None for a link or another special file


def is_archive(entry: Entry) -> bool:
    """Tell an archive by its suffix, so that a .docx or a .whl, which are zips too, stay binary files."""
    return entry.suffix in (".zip", *_TAR_SUFFIXES)


@contextmanager
def open_archive(archive: Entry, tally: Tally) -> Iterator[list[Entry]]:
    """Yield a zip's files in order of name, or a tar's in their stored order, since it can only be read forwards."""
    with ExitStack() as stack:
        try:
            members = (_zip_members if archive.suffix == ".zip" else _tar_members)(archive, stack)
        except (zipfile.BadZipFile, tarfile.TarError, NotImplementedError, UnicodeError, EOFError) as error:
            raise BrokenFileError(f"{archive} is a damaged archive ({error})", "Get a new copy") from error
        except OSError as error:
            raise BrokenFileError(f"Cannot read {archive}: {error.strerror or error}", "Check the file") from error
        budget = _Budget(archive)
        entries = []
        for number, member in enumerate(members):
            names = PurePosixPath(member.name.replace("\\", "/").lstrip("/")).parts
            if any(is_clutter(name) for name in names if name != ".."):
                continue
            path = archive.path.joinpath(*names)
            if member.open is None:
                tally.count("Skipped links and special files in archives", path)
                continue
            access: dict[str, Any] = {"is_seekable": False, "is_read_forwards": archive.suffix != ".zip"}
            entries.append(
                Entry(
                    path,
                    member.size,
                    member.open,
                    stamp=archive.stamp,
                    on_expansion=partial(budget.spend, number),
                    **access,
                )
            )
        yield entries


class _Budget:
    """Hold an archive's members together to the limit on decompression, also where they are compressed again."""

    def __init__(self, archive: Entry) -> None:
        self._archive, self._total = archive, 0
        self._produced: Counter[int] = Counter()

    def spend(self, member: int, produced: int) -> None:
        new_bytes = max(produced - self._produced[member], 0)
        self._produced[member] += new_bytes
        self._total += new_bytes
        check_expansion(self._archive, self._total, self._archive.size)


def _zip_members(archive: Entry, stack: ExitStack) -> list[_Member]:
    opened = stack.enter_context(zipfile.ZipFile(stack.enter_context(archive.open())))
    files = [info for info in opened.infolist() if not info.filename.endswith(("/", "\\"))]
    check_expansion(archive, sum(info.file_size for info in files), archive.size)

    def open_member(info: zipfile.ZipInfo) -> IO[bytes]:
        try:
            return opened.open(info)
        except RuntimeError as error:  # a password, or a method that Python lacks
            cause = "it is encrypted" if info.flag_bits & 1 else error
            raise BrokenFileError(f"Cannot open {info.filename} in {archive}: {cause}", "Unpack it") from error

    members = []
    for info in sorted(files, key=lambda info: info.filename.split("/")):
        is_link = stat.S_ISLNK(info.external_attr >> 16)
        members.append(_Member(info.filename, info.file_size, None if is_link else partial(open_member, info)))
    return members


def _tar_members(archive: Entry, stack: ExitStack) -> list[_Member]:
    with archive.open() as file:
        can_jump = not is_compressed(file)
    cursors = [stack.enter_context(closing(_Cursor(archive, can_jump))) for _ in range(_NUM_CURSORS)]

    def open_member(start: int, size: int) -> IO[bytes]:
        behind = [cursor for cursor in cursors if cursor.tell() <= start]
        cursor = max(behind, key=_Cursor.tell) if behind else cursors[0]
        return io.BufferedReader(_Window(cursor, start, size))

    members = []
    headers: Any = cursors[0]
    with tarfile.open(fileobj=headers, mode="r:") as opened:
        for info in opened:
            check_expansion(archive, info.offset_data + info.size, archive.size)  # before reading past it
            if info.isfile() and not info.issparse():
                members.append(_Member(info.name, info.size, partial(open_member, info.offset_data, info.size)))
            elif not info.isdir():
                members.append(_Member(info.name, 0, None))
    # `tarfile` takes a cut or damaged header for the end, and a compressor's checksum comes last.
    if headers.last_read != bytes(tarfile.BLOCKSIZE):
        raise EOFError("it ends too early")
    while headers.take(BLOCK_BYTES):
        pass
    return members


class _Cursor:
    """A place in the decompressed content of a file. Going back means reading from the start again."""

    _block: io.BytesIO
    _position: int

    def __init__(self, entry: Entry, can_jump: bool) -> None:
        self._entry, self._can_jump = entry, can_jump
        self.last_read = b""
        self._restart(0)

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        distance = position - self._position
        if distance < 0 or (self._can_jump and distance > _JUMP_BYTES):
            self.close()
            self._restart(position)
        while self._position < position and self.take(position - self._position):
            pass

    def take(self, size: int) -> bytes:
        """Return up to `size` bytes, and none only at the end."""
        data = self._block.read(size)
        if not data:
            self._block = io.BytesIO(next(self._blocks, b""))
            data = self._block.read(size)
        self._position += len(data)
        return data

    def read(self, size: int) -> bytes:
        """Return a header, for `tarfile`."""
        if not 0 <= size <= _MAX_HEADER_BYTES:
            raise tarfile.ReadError("a header has an absurd length")
        self.last_read = b""
        while len(self.last_read) < size and (data := self.take(size - len(self.last_read))):
            self.last_read += data
        return self.last_read

    def close(self) -> None:
        self._blocks.close()

    def _restart(self, position: int) -> None:
        self._blocks, self._block, self._position = read_bytes(self._entry, position), io.BytesIO(), position


class _Window(io.RawIOBase):
    """One member of a tar archive."""

    def __init__(self, cursor: _Cursor, start: int, size: int) -> None:
        self._cursor, self._position, self._end = cursor, start, start + size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._position == self._end:
            return 0
        self._cursor.seek(self._position)
        data = self._cursor.take(min(len(buffer), self._end - self._position))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
