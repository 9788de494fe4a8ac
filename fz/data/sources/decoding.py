"""Turn a file, as people save or compress it, into a stream of text with `\\n` line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import tarfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import IO, Any

import webencodings

from fz.data.sources.context import MAX_ROW_CHARS, BrokenFileError, Entry, check_expansion

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 1 << 20
SNIFF_BYTES = 8_192
_MAGIC_BYTES = 10
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # a first block, or the end of an empty stream
    rb"\(\xb5/\xfd|P\*M\x18": partial(zstd.open, options={zstd.DecompressionParameter.window_log_max: 31}),
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, tarfile.TarError)
ENCODING_REMEDY = "Name the file's encoding with --encoding (--data.encoding in training), such as cp1252 or cp1251"
_TEXT_SUFFIXES = (".txt", ".md", ".csv", ".tsv", ".json", ".jsonl")
_BINARY_MAGIC = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"PK\x03\x04", b"\x80\x04\x95", b"\x80\x05\x95")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_SURROGATE = re.compile("[\ud800-\udfff]")

# Bytes that do not decode become a lone surrogate, so that a reader can tell which row is broken.
MARK = "fz.mark"


@contextmanager
def decompressed(entry: Entry) -> Iterator[IO[bytes]]:
    """Yield the content of a file, whose first bytes say whether it is compressed. Damage is a `BrokenFileError`."""
    try:
        with entry.open() as file:
            yield io.BufferedReader(_Limited(entry, file), SNIFF_BYTES)
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno:  # gzip and bz2 report damage as OSErrors without one
            raise BrokenFileError(f"Cannot read {entry}: {error.strerror}", "Check the file") from error
        raise BrokenFileError(f"{entry} is a damaged archive ({error})", "Get a new copy") from error


def read_bytes(entry: Entry) -> Iterator[bytes]:
    """Yield the content in blocks, which end at a line end where one is near."""
    with decompressed(entry) as file:
        while block := file.read(BLOCK_BYTES):
            yield block + file.readline(SNIFF_BYTES)


def decompressor_of(file: Any) -> Callable[[Any], Any] | None:
    """Return what opens a newly opened file, if that is compressed."""
    magic = file.peek(_MAGIC_BYTES)[:_MAGIC_BYTES]
    return next((opener for start, opener in _DECOMPRESSORS.items() if re.match(start, magic)), None)


class _Limited(io.RawIOBase):
    """Holds a file to the limit on decompression."""

    def __init__(self, entry: Entry, file: Any) -> None:
        self._entry, self._file, self._position = entry, file, 0
        self._content = opener(file) if (opener := decompressor_of(file)) else file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = self._content.seek(offset, whence)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._position += (num_bytes := self._content.readinto(memoryview(buffer)[:BLOCK_BYTES]))
        check_expansion(self._entry, self._position, self._file.tell() if self.seekable() else self._position)
        if self._entry.on_expansion:
            self._entry.on_expansion(self._position)
        return num_bytes


codecs.register_error(MARK, lambda error: ("\udcff", error.end))


class BinaryFileError(Exception):
    """A file holds something other than text."""


def first_invalid(text: str) -> int | None:
    """Return the position of the first undecodable byte or lone surrogate, if there is one."""
    match = None if text.isascii() else _SURROGATE.search(text)
    return match.start() if match else None


def read_text(entry: Entry, encoding: str | None) -> Iterator[str]:
    """Yield a file's text in chunks, at least one. Bytes that do not decode are marked for `first_invalid`.

    A byte-order mark decides the encoding, then a Python coding line, then `encoding`. With none it is UTF-8.
    """
    blocks = read_bytes(entry)
    head = next(blocks, b"")
    if head.startswith(_BINARY_MAGIC):
        raise BinaryFileError
    name = _coding_line(entry, head) or encoding or "utf-8"
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    try:
        chunks, _ = webencodings.iter_decode(
            chain([head], blocks), webencodings.Encoding(name, codecs.lookup(name)), MARK
        )
        _refuse_binary(entry, first := next(chunks, ""))
        yield from map(newlines.decode, chain([first.lstrip("\ufeff")], chunks))
    except UnicodeError as error:
        raise BrokenFileError(f"{entry} is not {name} ({error})", ENCODING_REMEDY) from error
    yield newlines.decode("", final=True)


def split_lines(entry: Entry, chunks: Iterable[str]) -> Iterator[str]:
    """Yield the lines of a text, each with its line end."""
    pending: list[str] = []
    pending_chars = num_lines = 0
    for chunk in chunks:
        for line in io.StringIO(chunk, newline="\n"):
            pending.append(line)
            pending_chars += len(line)
            if pending_chars > MAX_ROW_CHARS:
                raise row_too_long(f"{entry}, line {num_lines + 1}")
            if line.endswith("\n"):
                yield "".join(pending)
                pending, pending_chars, num_lines = [], 0, num_lines + 1
    if pending:
        yield "".join(pending)


def row_too_long(where: str) -> BrokenFileError:
    """Return the error for a row past the limit."""
    return BrokenFileError(
        f"{where}: a row is longer than the limit of {MAX_ROW_CHARS:,} characters",
        "Save it as JSON lines with shorter rows or as a .txt file, which may have any size",
    )


def _coding_line(entry: Entry, head: bytes) -> str | None:
    if entry.suffix in (".py", ".pyi", ".pyw"):
        for line in head[:SNIFF_BYTES].splitlines()[:2]:
            if match := tokenize.cookie_re.match(line.decode("latin-1")):
                with suppress(LookupError, UnicodeError):
                    "a".encode(match[1]).decode(match[1], MARK)
                    return match[1]
    return None


def _refuse_binary(entry: Entry, text: str) -> None:
    sample, is_named_as_text = text[:SNIFF_BYTES], entry.suffix in _TEXT_SUFFIXES
    stray_nuls = len(sample) // 20 if is_named_as_text else 0
    if sample.count("\0") <= stray_nuls and len(_CONTROL.findall(sample)) <= max(len(sample) / 20, 4):
        return
    if is_named_as_text:
        raise BrokenFileError(
            f"{entry} is binary, or UTF-32, or UTF-16 without a byte-order mark",
            "Save it as UTF-8, or for UTF-16 give --encoding utf-16-le",
        )
    raise BinaryFileError
