"""Turn a file, as people save it, into a stream of text with `\\n` line ends."""

import codecs
import gzip
import io
import re
import tokenize
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import IO

import zstandard

from fz.data.sources.reading import MAX_ROW_CHARS, BrokenFileError, Ledger, check_expansion

ENCODING_REMEDY = "Name the file's encoding with the encoding setting (such as cp1252 or cp1251)"
_BLOCK_BYTES = 1 << 20
_SNIFF_BYTES = 8_192
_ZSTD_FEED_BYTES = 1_024  # these can expand to 32 MB at most
_COMPRESSED_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd")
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
_MARK = "fz.mark"
codecs.register_error(_MARK, lambda error: ("\udcff", error.end))


class BinaryFileError(Exception):
    """A file holds something other than text."""


def format_suffix(path: Path) -> str:
    """Return the lower-case suffix that names a file's format: `.csv` for `DATA.CSV.gz`."""
    return (Path(path.stem) if path.suffix.lower() in _COMPRESSED_SUFFIXES else path).suffix.lower()


def first_invalid(text: str) -> int | None:
    """Return the position of the first undecodable byte or lone surrogate, if there is one."""
    match = None if text.isascii() else _SURROGATE.search(text)
    return match.start() if match else None


def read_bytes(path: Path) -> Iterator[bytes]:
    """Yield a file's content in blocks, decompressed if it is gzip or zstd."""
    try:
        with path.open("rb") as file:
            magic = file.peek(4)[:4]
            if magic.startswith(b"\x1f\x8b"):
                blocks = _blocks(gzip.GzipFile(fileobj=file))
            else:
                blocks = _zstd_blocks(file) if magic == zstandard.FRAME_HEADER else _blocks(file)
            produced = 0
            for block in blocks:
                produced += len(block)
                check_expansion(path, produced, file.tell())
                yield block
    except (EOFError, gzip.BadGzipFile, zlib.error, zstandard.ZstdError) as error:
        raise BrokenFileError(f"{path} is a damaged archive ({error})", "Get a new copy") from error
    except OSError as error:
        raise BrokenFileError(f"Cannot read {path}: {error.strerror}", "Check the file") from error


def read_text(path: Path, encoding: str | None, ledger: Ledger) -> Iterator[str]:
    """Yield a file's text in chunks. Bytes that do not decode are marked for `first_invalid`."""
    blocks = read_bytes(path)
    head = next(blocks, b"")
    encoding = _declared_encoding(path, head) or encoding or _unmarked_utf16(head)
    holds_nuls = encoding is not None and b"\0" in "a".encode(encoding)
    if not holds_nuls and _is_binary(path, head):
        raise BinaryFileError
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    decoder = None
    for number, block in enumerate(chain([head], blocks)):
        # ASCII reads alike in every encoding that is guessed, so the guess waits for evidence.
        if decoder is None and (encoding or not block.isascii()):
            if not encoding and _is_windows_1252(block):
                encoding = "cp1252"
                ledger.count("Files that are not UTF-8, read as Windows-1252 as encoding is not set", path)
            decoder = codecs.getincrementaldecoder(encoding or "utf-8")(_MARK)
        try:
            text = decoder.decode(block) if decoder else block.decode()
        except UnicodeError as error:
            raise BrokenFileError(f"{path} is not {encoding} ({error})", ENCODING_REMEDY) from error
        yield newlines.decode(text if number else text.lstrip("\ufeff"))
    yield newlines.decode(decoder.decode(b"", final=True) if decoder else "", final=True)


def split_lines(path: Path, chunks: Iterable[str]) -> Iterator[str]:
    """Yield the lines of a text, each with its line end."""
    pending: list[str] = []
    num_lines = pending_chars = 0
    for chunk in chunks:
        for line in io.StringIO(chunk, newline="\n"):
            pending.append(line)
            pending_chars += len(line)
            if pending_chars > MAX_ROW_CHARS:
                raise row_too_long(f"{path}, line {num_lines + 1}")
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


def _blocks(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    while block := file.read(_BLOCK_BYTES):
        yield block + file.readline(_SNIFF_BYTES)  # so that a guess sees whole characters


def _zstd_blocks(file: IO[bytes]) -> Iterator[bytes]:
    # Frame by frame, because zstandard's stream reader takes a truncated file for a complete one.
    context = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    frame, output = context.decompressobj(), bytearray()
    while data := (frame.eof and frame.unused_data) or file.read(_ZSTD_FEED_BYTES):
        if frame.eof:
            frame = context.decompressobj()
        output += frame.decompress(data)
        while len(output) >= _BLOCK_BYTES + _SNIFF_BYTES:
            end = output.find(b"\n", _BLOCK_BYTES, _BLOCK_BYTES + _SNIFF_BYTES) + 1 or _BLOCK_BYTES
            yield bytes(output[:end])
            del output[:end]
    if not frame.eof:
        raise EOFError("it ends too early")
    yield bytes(output)


def _declared_encoding(path: Path, head: bytes) -> str | None:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    if format_suffix(path) in (".py", ".pyi", ".pyw"):
        for line in head[:_SNIFF_BYTES].splitlines()[:2]:
            if match := tokenize.cookie_re.match(line.decode("latin-1")):
                with suppress(LookupError, UnicodeError):
                    "a".encode(match[1]).decode(match[1], _MARK)
                    return match[1]
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    sample = head[:_SNIFF_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= max(len(sample) / 20, 10 * min(even, odd), 1):
        return None
    encoding = "utf-16-le" if odd > even else "utf-16-be"
    text = sample.decode(encoding, "ignore")
    words = text.replace("\ufeff", "").split()
    has_gaps = len(words) > 1 or text.isascii() or text[-1:].isspace()
    return encoding if has_gaps and "".join(words).isprintable() else None


def _is_binary(path: Path, head: bytes) -> bool:
    sample = head[:_SNIFF_BYTES]
    stray_nuls = len(sample) // 20 if format_suffix(path) in _TEXT_SUFFIXES else 0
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
