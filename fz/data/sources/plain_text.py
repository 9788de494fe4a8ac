"""Read a text file as one document, or as several that a separator divides."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

from fz.data.sources.context import BrokenFileError, Document, Entry, ReadContext, Tally
from fz.data.sources.decoding import ENCODING_REMEDY, first_invalid, read_text
from fz.data.sources.rows import WITHOUT_GROUP
from fz.data.sources.wet_records import WARC_START, read_wet
from fz.errors import FzError

_MARKER = re.compile(r"<\|(?:end|start)oftext\|>", re.IGNORECASE)
_MARKER_LINE = re.compile(rf"^[ \t]*{_MARKER.pattern}[ \t]*$", re.IGNORECASE | re.MULTILINE)
_MENTION = re.compile(rf"([\"'`]){_MARKER.pattern}\1|(?<=[\w,] ){_MARKER.pattern}(?=[.,]| [a-z])")
_PLAIN_SUFFIXES = ("", ".txt", ".text", ".raw", ".train", ".valid", ".test", ".dat")
_MAX_HELD_CHARS = 10_000  # of white space that may turn out to stand beside a separator


class _Separator(NamedTuple):
    pattern: re.Pattern[str]
    max_chars: int
    description: str
    trims: bool = True  # the blank lines beside it go with it


_END_OF_TEXT = _Separator(_MARKER, len("<|startoftext|>"), "text cut at <|endoftext|>")
_NAMED = {
    "line": _Separator(re.compile("\n"), 1, "a document on each line", trims=False),
    "blank": _Separator(re.compile(r"\n[^\S\n]*+\n"), 1, "text cut at blank lines"),
    "none": None,
}


def read_plain_documents(entry: Entry, context: ReadContext) -> Iterator[Document]:
    """Yield the documents of a text file. Each must be read, or dropped, before the next is taken."""
    source, tally = context.source, context.tally
    if source.skip_broken:  # find out before any of it is staged
        deque(_valid(entry, source.encoding), maxlen=0)
    chunks = _valid(entry, source.encoding)
    head = next(chunks)
    if WARC_START.match(head):  # whatever its name
        yield from read_wet(entry, context)
        return
    chunks, is_python = chain([head], _reported(chunks, tally)), entry.suffix == ".py"
    if context.group_column:
        if not context.is_stray:
            raise FzError(
                f"{entry} is plain text, so it has no column {source.group!r}. For folders, use --group folder."
            )
        tally.count(WITHOUT_GROUP, entry)

    if source.separator is not None:
        separator = _given_separator(source.separator)
    else:
        separator = _END_OF_TEXT if _may_hold_markers(entry, head) else None
    if separator is None or not head:
        tally.read_as("a document in each file")
        yield Document(chunks, is_python)
        return

    is_cut = source.separator is not None or _MARKER.search(head) is not None
    tally.read_as(separator.description if is_cut else "a document in each file")
    for start, document in groupby(_pieces(chunks, separator), itemgetter(0)):
        if start and not is_cut:
            is_cut = True
            tally.count("Files cut at an <|endoftext|> far from their start", entry)
        yield Document(map(itemgetter(1), document), is_python)


def _given_separator(text: str) -> _Separator | None:
    if text.lower() in _NAMED:
        return _NAMED[text.lower()]
    literal = text.replace("\\r", "\r").replace("\\n", "\n").replace("\\t", "\t").replace("\\f", "\f")
    literal = literal.replace("\r\n", "\n").replace("\r", "\n")  # as the file's line ends are read
    return _Separator(re.compile(re.escape(literal)), len(literal), f"text cut at {literal!r}")


def _may_hold_markers(entry: Entry, head: str) -> bool:
    """Tell a file that markers may divide from code or prose that only speaks of them."""
    if entry.suffix not in _PLAIN_SUFFIXES:
        return len(_MARKER_LINE.findall(head)) >= 2
    num_markers, num_mentions = len(_MARKER.findall(head)), len(_MENTION.findall(head))
    is_full_of_them = num_markers >= 10 and not re.search(rf"[\"'`]{_MARKER.pattern}[\"'`]", head)
    return is_full_of_them or 2 * num_mentions <= num_markers


def _pieces(chunks: Iterable[str], separator: _Separator) -> Iterator[tuple[int, str]]:
    """Yield the text between separators in pieces, each with the position at which its document starts.

    A file without any separator stays as it is, with the white space at its ends.
    """
    position, document_start, has_begun, held = 0, 0, True, ""
    for chunk in chain(chunks, [None]):
        text, done = held + (chunk or ""), 0
        # The end of a chunk may be half a separator, or the white space before one.
        safe_end = len(text) if chunk is None else _safe_end(text, separator)
        bodies = []
        for match in separator.pattern.finditer(text):
            if match.start() >= safe_end:
                break
            bodies.append((text[done : match.start()], match.end()))
            done = match.end()
        end = max(safe_end, done)
        for body, next_start in chain(bodies, [(text[done:end], None)]):
            is_last_of_cut_file = chunk is None and document_start > 0
            if separator.trims and not has_begun:
                body = _without_blank_start(body)
            if separator.trims and (next_start is not None or is_last_of_cut_file):
                body = body.rstrip()
            if body:
                has_begun = True
                yield document_start, body
            if next_start is not None:
                document_start, has_begun = position + next_start, False
        held, position = text[end:], position + end


def _safe_end(text: str, separator: _Separator) -> int:
    """Return an end for this round that follows a visible character, and that no separator can reach over unseen."""
    end = max(len(text) - separator.max_chars, 0)
    earliest = max(end - _MAX_HELD_CHARS, 0)
    visible = text[earliest:end].rstrip()
    return earliest + len(visible)


def _without_blank_start(text: str) -> str:
    """Drop blank lines, or the single space after a separator, but not the first line's indentation."""
    num_blank = len(text) - len(text.lstrip())
    line_start = text.rfind("\n", 0, num_blank) + 1
    return text[1:] if not line_start and num_blank == 1 else text[line_start:]


def _valid(entry: Entry, encoding: str | None) -> Iterator[str]:
    line = 1
    for chunk in read_text(entry, encoding):
        position = first_invalid(chunk)
        line += chunk.count("\n", 0, position)
        if position is not None:
            raise BrokenFileError(
                f"{entry}, line {line}: some bytes are not valid {encoding or 'UTF-8'}", ENCODING_REMEDY
            )
        yield chunk


def _reported(chunks: Iterator[str], tally: Tally) -> Iterator[str]:
    """Report a fault in chunks that are read after their document has been handed over."""
    try:
        yield from chunks
    except BrokenFileError as error:
        tally.broken("file", error.problem, error.remedy)
