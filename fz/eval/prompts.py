"""Choose prompts from validation text, with no regard to any tokenizer, so that all codecs get the same."""

import re
from collections.abc import Iterable, Iterator

from fz.codec.normalization import normalized
from fz.codec.split import llama_split
from fz.eval.generating.measures import parses
from fz.storage import digest

_PROSE_CHARS = 50
_SEARCHED_CHARS = 20_000_000
_DEF_LINE = re.compile(r"^[ \t]*(def [^\n]{1,200}:)[ \t\r]*$", re.MULTILINE)
_BLANK_LINE = re.compile(r"\n[ \t\r]*\n")


def choose_prompts(documents: Iterable[str], count: int, *, python: bool) -> list[str]:
    """Return up to `count` distinct prompts in a fixed shuffled order, so that fewer are the start of more."""
    found: set[str] = set()
    num_chars = 0
    for document in documents:
        found.update((_code_prompts if python else _prose_prompts)(normalized(document, nfc=True)))
        if (num_chars := num_chars + len(document)) >= _SEARCHED_CHARS:
            break
    return sorted(found, key=digest)[:count]


def _code_prompts(document: str) -> Iterator[str]:
    # The split makes one piece of "):\n", so a prompt that stopped at the colon would end inside a token.
    return (f"{line}\n" for line in _DEF_LINE.findall(document) if parses(f"{line}\n pass"))


def _prose_prompts(document: str) -> Iterator[str]:
    document = document.strip()
    paragraphs = _BLANK_LINE.split(document) if _BLANK_LINE.search(document) else document.split("\n")
    for paragraph in [document, *(text for text in map(str.strip, paragraphs) if len(text) > _PROSE_CHARS)]:
        head = paragraph[:_PROSE_CHARS]
        # Where a script has no spaces, the last piece is the one that the cut may have broken.
        cut = head.rpartition(" ")[0] or "".join(llama_split(head)[:-1]) or head
        if prompt := cut.rstrip():
            yield prompt
