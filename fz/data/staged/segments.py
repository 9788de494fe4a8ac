"""Cut a document into segments at places where the codec's split would cut it anyway."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

SEGMENT_CHARS = 4_000
MAX_SEGMENT_CHARS = 5_000  # a document's last segment may run over, so that it is never a scrap
_SHORTEST = 1_000

# Best first. Each is greedy, so it ends at the last such place.
_BOUNDARIES = [
    re.compile(pattern, re.DOTALL) for pattern in (r".*\n(?=[^\S\r\n]*\S)", r".*\S(?= \S)", r".*\n", r".*(?= )")
]


def cut_segments(chunks: Iterable[str]) -> Iterator[str]:
    """Yield segments that join to the same text as `chunks`, wherever the chunks were divided."""
    text = ""
    for chunk in chunks:
        text += chunk
        start = 0
        while len(text) - start > MAX_SEGMENT_CHARS:
            end = start + _boundary(text[start : start + SEGMENT_CHARS + 1])
            yield text[start:end]
            start = end
        text = text[start:]
    if text:
        yield text


def shorten(text: str, max_chars: int) -> str:
    """Return at most `max_chars` of `text`, up to a line end if there is one, or else up to a space."""
    if len(text) <= max_chars:
        return text
    end = text.rfind("\n", 0, max_chars) + 1 or text.rfind(" ", 0, max_chars + 1)
    return text[:end] if end > 0 and not text[:end].isspace() else text[:max_chars]


def _boundary(window: str) -> int:
    for pattern in _BOUNDARIES if " " in window or "\n" in window else ():
        if match := pattern.match(window, _SHORTEST):
            return match.end()
    places = range(SEGMENT_CHARS, _SHORTEST, -1)
    return next((place for place in places if not _joins_previous(window[place])), SEGMENT_CHARS)


def _joins_previous(char: str) -> bool:
    # Hangul vowels and final consonants compose under NFC as marks do.
    return unicodedata.category(char)[0] == "M" or "\u1160" <= char <= "\u11ff"
