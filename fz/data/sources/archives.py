"""List a zip or tar archive as if it were a folder. Nothing is unpacked to disk."""

import stat
import tarfile
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from fz.data.sources.context import BrokenFileError, Entry, Tally, check_expansion
from fz.data.sources.decoding import BLOCK_BYTES, decompressed
from fz.data.sources.listing import is_clutter

_TAR_SUFFIXES = (".tar", ".tgz", ".txz", ".tbz", ".tbz2", ".tzst")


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
        except (zipfile.BadZipFile, NotImplementedError, UnicodeError, EOFError, MemoryError, OverflowError) as error:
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
    with decompressed(archive) as file, tarfile.open(fileobj=file, mode="r:") as listed:
        for info in listed:
            check_expansion(archive, info.offset_data + info.size, archive.size)  # before reading past it
        # `tarfile` takes a cut or damaged header for the end, and a compressor's checksum comes last.
        if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("it ends too early")
        while file.read(BLOCK_BYTES):
            pass
        found = [info for info in listed if not info.isdir()]
    # Going back means decompressing from the start. A member may be read twice, so there are two readers.
    files = [stack.enter_context(decompressed(archive)) for _ in range(2)]
    readers = {file: tarfile.TarFile(fileobj=file) for file in files}

    def open_member(info: tarfile.TarInfo) -> Any:
        behind = [file for file in files if file.tell() <= info.offset_data]
        return readers[max(behind or files, key=lambda file: file.tell())].extractfile(info)

    return [
        _Member(info.name, info.size, partial(open_member, info) if info.isfile() and not info.issparse() else None)
        for info in found
    ]
