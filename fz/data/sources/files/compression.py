"""Read a file's bytes in blocks, decompressed if they are gzip, zstd, xz or bzip2."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from typing import IO, Any

import zstandard

from fz.data.sources.context import BrokenFileError, check_expansion
from fz.data.sources.files.entry import Entry

BLOCK_BYTES = 1 << 20
SNIFF_BYTES = 8_192
_MAGIC_BYTES = 10
_ZSTD_FEED_BYTES = 1_024  # these can expand to 32 MB at most
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")  # a first block, or the end of an empty stream
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile)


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
        yield block + file.readline(SNIFF_BYTES)  # so that a guess at the encoding sees whole characters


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
