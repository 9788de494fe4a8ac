"""Turn a file, as people save or compress it, into a stream of text with `\\n` line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tokenize
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO, Any

import webencodings
import zstandard

from fz.data.sources.context import MAX_ROW_CHARS, BrokenFileError, Entry, check_expansion

BLOCK_BYTES = 1 << 20
SNIFF_BYTES = 8_192
_MAGIC_BYTES = 10
_ZSTD_FEED_BYTES = 1_024  # these can expand to 32 MB at most
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")  # a first block, or the end of an empty stream
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile)
ENCODING_REMEDY = "Name the file's encoding with --encoding (--data.encoding in training), such as cp1252 or cp1251"
_TEXT_SUFFIXES = (".txt", ".md", ".csv", ".tsv", ".json", ".jsonl")
_BINARY_MAGIC = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"PK\x03\x04", b"\x80\x04\x95", b"\x80\x05\x95")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_SURROGATE = re.compile("[\ud800-\udfff]")

# Bytes that do not decode become a lone surrogate, so that a reader can tell which row is broken.
MARK = "fz.mark"


def read_bytes(entry: Entry, start: int = 0) -> Generator[bytes, None, None]:
    """Yield the content from its byte `start` on, in blocks that end at a line end where one is near."""
    try:
        with entry.open() as file:
            blocks = _decompressed(file)
            position = 0
            if blocks is None:
                if start and entry.is_seekable:
                    position = file.seek(start)
                blocks = _blocks(file)
            for block in blocks:
                num_unwanted = max(start - position, 0)
                position += len(block)
                check_expansion(entry, position, file.tell() if file.seekable() else position)
                if entry.on_expansion:
                    entry.on_expansion(position)
                if num_unwanted < len(block):
                    yield block[num_unwanted:]
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno:  # gzip and bz2 report damage as OSErrors without one
            raise BrokenFileError(f"Cannot read {entry}: {error.strerror}", "Check the file") from error
        raise BrokenFileError(f"{entry} is a damaged archive ({error})", "Get a new copy") from error


class BlockFile(io.RawIOBase):
    """Blocks of bytes as a file. An empty block ends it."""

    def __init__(self, blocks: Generator[bytes, None, None]) -> None:
        self._blocks, self._block = blocks, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if num_bytes := self._block.readinto(buffer):
            return num_bytes
        self._block = io.BytesIO(next(self._blocks, b""))
        return self._block.readinto(buffer)

    def close(self) -> None:
        self._blocks.close()
        super().close()


def is_compressed(file: IO[bytes]) -> bool:
    """Tell by its first bytes whether a newly opened file is compressed."""
    return _decompressed(file) is not None


def _decompressed(file: Any) -> Iterator[bytes] | None:
    magic = file.peek(_MAGIC_BYTES)[:_MAGIC_BYTES]
    if magic.startswith(b"\x1f\x8b"):
        return _blocks(gzip.GzipFile(fileobj=file, mode="rb"))
    if magic.startswith(b"\xfd7zXZ\0"):
        return _blocks(lzma.LZMAFile(file))
    if _BZIP2.match(magic):
        return _blocks(bz2.BZ2File(file))
    return _zstd_blocks(file) if magic.startswith(zstandard.FRAME_HEADER) else None


def _blocks(file: Any) -> Iterator[bytes]:
    while block := file.read(BLOCK_BYTES):
        yield block + file.readline(SNIFF_BYTES)


def _zstd_blocks(file: IO[bytes]) -> Iterator[bytes]:
    # Frame by frame, because zstandard's stream reader takes a truncated file for a complete one.
    context = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    frame, output = context.decompressobj(), bytearray()
    while data := (frame.eof and frame.unused_data) or file.read(_ZSTD_FEED_BYTES):
        if frame.eof:
            frame = context.decompressobj()
        output += frame.decompress(data)
        while len(output) >= BLOCK_BYTES + SNIFF_BYTES:
            end = output.find(b"\n", BLOCK_BYTES, BLOCK_BYTES + SNIFF_BYTES) + 1 or BLOCK_BYTES
            yield bytes(output[:end])
            del output[:end]
    if not frame.eof:
        raise EOFError("it ends too early")
    yield bytes(output)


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
