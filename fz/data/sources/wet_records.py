"""Read the text that a web crawl has extracted: a WET file, with one page in each record."""

import re
from collections.abc import Iterator
from itertools import count
from typing import IO

from warcio.exceptions import ArchiveLoadFailed
from warcio.recordloader import ArcWarcRecordLoader

from fz.data.sources.context import MAX_ROW_CHARS, BrokenFileError, Document, Entry, ReadContext
from fz.data.sources.decoding import MARK, SNIFF_BYTES, decompressed, row_too_long
from fz.data.sources.rows import Column, row_document

WARC_SUFFIXES = (".wet", ".warc")
WARC_START = re.compile(r"WARC/[01]\.\d+\n(?:[\w-]+:.*\n)*?WARC-Type:")
_RAW_TYPES = ("request", "response", "revisit", "resource")


def read_wet(entry: Entry, context: ReadContext) -> Iterator[Document]:
    """Yield the text of each page, without its headers."""
    has_text = False
    with decompressed(entry) as file:
        for where, kind, content in _records(entry, file):
            if kind in _RAW_TYPES and context.is_stray:
                context.tally.count("Skipped raw WARC files", entry)
                return
            if kind in _RAW_TYPES:
                raise BrokenFileError(
                    f"{entry} is a raw WARC file, which holds HTTP messages and HTML, not text",
                    "Give the crawl's WET files, or extract the text first with a tool such as trafilatura",
                )
            if kind == "conversion":
                if not has_text:
                    context.tally.read_as("a page in each WET record")
                has_text = True
                page = content.decode(context.source.encoding or "utf-8", MARK)
                if document := row_document(re.sub(r"\r\n?", "\n", page), [Column(())], where, context):
                    yield document
            elif kind != "warcinfo":
                context.tally.count("Skipped WARC records that are not pages", where)


def _records(entry: Entry, file: IO[bytes]) -> Iterator[tuple[str, str, bytes]]:
    """Yield each record's place, type and content. warcio's own iterator only warns of one that is cut or too long."""
    loader = ArcWarcRecordLoader()
    for number in count(1):
        where = f"{entry}, record {number}"
        while (line := file.readline(SNIFF_BYTES).removeprefix(b"\xef\xbb\xbf")).isspace():
            pass
        if not line:
            return
        try:
            record = loader.parse_record_stream(file, line, known_format="warc", no_record_parse=True)
        except ArchiveLoadFailed as error:
            raise BrokenFileError(f"{where} does not begin with a WARC header", "Get a new copy") from error
        if (record.length or 0) > MAX_ROW_CHARS:
            raise row_too_long(where)
        content = file.read(record.length or 0)
        if len(content) != record.length or file.readline(SNIFF_BYTES).strip():
            raise BrokenFileError(f"{where} does not have the length that its header states", "Get a new copy")
        yield where, record.rec_type, content
