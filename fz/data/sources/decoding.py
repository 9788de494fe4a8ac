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
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO, Any, NamedTuple

import zstandard

from fz.data.sources.context import MAX_ROW_CHARS, BrokenFileError, Entry, Ledger, check_expansion

BLOCK_BYTES = 1 << 20
SNIFF_BYTES = 8_192
_MAGIC_BYTES = 10
_ZSTD_FEED_BYTES = 1_024  # these can expand to 32 MB at most
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")  # a first block, or the end of an empty stream
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile)
ENCODING_REMEDY = "Name the file's encoding with the encoding setting (such as cp1252 or cp1251)"
_STATELESS = (None, "utf-8", "cp1252")  # these can be decoded from any line on
_MAX_RESTARTS = 256  # more blocks than a reader looks ahead
_TEXT_SUFFIXES = (".txt", ".md", ".csv", ".tsv", ".json", ".jsonl")
_BOMS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_MAGIC = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"PK\x03\x04", b"\x80\x04\x95", b"\x80\x05\x95")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_SURROGATE = re.compile("[\ud800-\udfff]")
# Other scripts show as long runs of high bytes, and other Latin code pages as symbols inside words.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|(?<![a-zA-Z])\xff|\xff\xfe"
    rb"|(?!(.)\1)(?:[\xa1-\xff]{4}|(?:[\x80-\x9f\xa1-\xff][^ \n]?){8})"
    rb"|[a-z][\x83\x86-\x89\xa3\xa5\xb1\xb3\xb6\xb9\xbc\xbe\xbf][a-z]"
)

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


codecs.register_error(MARK, lambda error: ("\udcff", error.end))


class BinaryFileError(Exception):
    """A file holds something other than text."""


def first_invalid(text: str) -> int | None:
    """Return the position of the first undecodable byte or lone surrogate, if there is one."""
    match = None if text.isascii() else _SURROGATE.search(text)
    return match.start() if match else None


class _Restart(NamedTuple):
    """A block from which a file can be decoded without what lies before it."""

    num_chars: int = 0
    num_bytes: int = 0
    encoding: str | None = None


class TextFile:
    """A file's text, which can be read from its start or from an anchor that an earlier reading gave."""

    def __init__(self, entry: Entry, encoding: str | None, ledger: Ledger) -> None:
        self.entry, self.encoding, self._ledger = entry, encoding, ledger
        self._restarts: deque[tuple[int, _Restart]] = deque(maxlen=_MAX_RESTARTS)

    def chunks(self, anchor: dict[str, Any] | None = None) -> Iterator[str]:
        """Yield the text in chunks. Bytes that do not decode are marked for `first_invalid`."""
        self._restarts.clear()
        restart = _Restart(*anchor["restart"]) if anchor else _Restart()
        chunks = self._decoded(restart)
        return without_start(chunks, anchor["chars"] - restart.num_chars) if anchor else chunks

    def new_anchor(self, num_chars: int) -> dict[str, Any] | None:
        """Return an anchor for the text after `num_chars`, if a block has begun since the last one."""
        restart = None
        while self._restarts and self._restarts[0][0] <= num_chars:
            _, restart = self._restarts.popleft()
        return {"restart": list(restart), "chars": num_chars} if restart else None

    def _decoded(self, restart: _Restart) -> Iterator[str]:
        num_chars, num_bytes, encoding = restart
        blocks = read_bytes(self.entry, num_bytes)
        head = next(blocks, b"")
        if not num_bytes:
            encoding = self._first_encoding(head)
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        decoder = None
        for block in chain([head], blocks):
            # ASCII reads alike in every encoding that is guessed, so the guess waits for evidence.
            if not encoding and not block.isascii():
                encoding = self._guess(block)
            if encoding and decoder is None:
                decoder = codecs.getincrementaldecoder(encoding)(MARK)
            try:
                text = decoder.decode(block) if decoder else block.decode()
            except UnicodeError as error:
                raise BrokenFileError(f"{self.entry} is not {encoding} ({error})", ENCODING_REMEDY) from error
            text = newlines.decode(text if num_bytes else text.lstrip("\ufeff"))
            num_chars, num_bytes = num_chars + len(text), num_bytes + len(block)
            onward_encoding = encoding and codecs.lookup(encoding).name.removesuffix("-sig")
            if onward_encoding in _STATELESS and block.endswith(b"\n"):
                restart = _Restart(num_chars, num_bytes, onward_encoding)
            self._restarts.append((num_chars, restart))
            yield text
        yield newlines.decode(decoder.decode(b"", final=True) if decoder else "", final=True)

    def _first_encoding(self, head: bytes) -> str | None:
        encoding = _declared_encoding(self.entry, head) or self.encoding or _unmarked_utf16(head)
        holds_nuls = encoding is not None and b"\0" in "a".encode(encoding)
        if not holds_nuls and _is_binary(self.entry, head):
            raise BinaryFileError
        return encoding

    def _guess(self, block: bytes) -> str:
        if not _is_windows_1252(block):
            return "utf-8"
        self._ledger.count("Files that are not UTF-8, read as Windows-1252 as encoding is not set", self.entry)
        return "cp1252"


def without_start(chunks: Iterable[str], num_chars: int) -> Iterator[str]:
    """Yield a text without its first `num_chars` characters."""
    for chunk in chunks:
        if num_chars <= len(chunk):
            yield chunk[num_chars:]
        num_chars = max(num_chars - len(chunk), 0)


def split_lines(entry: Entry, chunks: Iterable[str], num_lines: int = 0) -> Iterator[str]:
    """Yield the lines of a text, each with its line end. `num_lines` lie before it in the file."""
    pending: list[str] = []
    pending_chars = 0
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


def _declared_encoding(entry: Entry, head: bytes) -> str | None:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    if entry.suffix in (".py", ".pyi", ".pyw"):
        for line in head[:SNIFF_BYTES].splitlines()[:2]:
            if match := tokenize.cookie_re.match(line.decode("latin-1")):
                with suppress(LookupError, UnicodeError):
                    "a".encode(match[1]).decode(match[1], MARK)
                    return match[1]
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    sample = head[:SNIFF_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= max(len(sample) / 20, 10 * min(even, odd), 1):
        return None
    encoding = "utf-16-le" if odd > even else "utf-16-be"
    text = sample.decode(encoding, "ignore")
    words = text.replace("\ufeff", "").split()
    has_gaps = len(words) > 1 or text.isascii() or text[-1:].isspace()
    return encoding if has_gaps and "".join(words).isprintable() else None


def _is_binary(entry: Entry, head: bytes) -> bool:
    sample = head[:SNIFF_BYTES]
    stray_nuls = len(sample) // 20 if entry.suffix in _TEXT_SUFFIXES else 0
    if sample.startswith(_BINARY_MAGIC) or sample.count(0) > stray_nuls:
        return True
    return len(_CONTROL.findall(sample)) > max(len(sample) / 20, 4)


def _is_windows_1252(block: bytes) -> bool:
    with suppress(UnicodeDecodeError):
        block.decode()
        return False
    valid = block.decode(errors="ignore")
    num_invalid = len(block) - len(valid.encode())
    num_multibyte = len(valid) - len(valid.encode("ascii", "ignore"))
    return num_multibyte * 20 < num_invalid and not _NOT_WESTERN.search(block)
