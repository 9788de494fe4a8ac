"""Prepare text for the split: normalise it, and hand it out in blocks so that memory stays bounded."""

import re
import unicodedata
from collections.abc import Iterator

from fz.errors import FzError

_BLOCK_CHARS = 1 << 12
# No match of the Llama pattern reaches across these points or looks past them: between a printable ASCII
# character and a space, and after a digit.
_find_boundary = re.compile(r"[!-~](?= )|[0-9]").search
_find_surrogate = re.compile("[\ud800-\udfff]").search


def normalized(text: str, *, nfc: bool) -> str:
    """Return `text` as the tokenizer sees it."""
    if not isinstance(text, str):
        raise FzError(f"Expected text, not {type(text).__name__}. Pass one str at a time.")
    if text.isascii():
        return text
    if surrogate := _find_surrogate(text):
        raise FzError(
            f"The text holds the lone surrogate U+{ord(surrogate[0]):04X} at character {surrogate.start()}, "
            "which has no UTF-8 form. Decode its file with the right encoding, or remove the character."
        )
    return unicodedata.normalize("NFC", text) if nfc else text


def blocks(text: str) -> Iterator[str]:
    """Yield consecutive parts of `text` that split alone as they do within it."""
    start = 0
    while boundary := _find_boundary(text, start + _BLOCK_CHARS):
        yield text[start : boundary.end()]
        start = boundary.end()
    yield text[start:]
