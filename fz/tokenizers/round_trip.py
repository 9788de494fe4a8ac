"""Find out whether a tokenizer gives a text back. One that does not is spared predicting what it loses."""

from collections.abc import Callable, Iterable

from fz.codec.unicode import normalized, without_accents
from fz.tokenizers.interface import TokenizerProtocol

SAMPLE_CHARS = 200_000


_CHECKED_CHARS = 2000  # at a time


_EXAMPLE_CHARS = 30


def describe_losses(tokenizer: TokenizerProtocol, documents: Iterable[str]) -> str:
    """Return what encoding and decoding loses of `documents`, with an example; or nothing, if all comes back."""
    kinds: set[str] = set()
    example = ""
    for document in documents:
        for start in range(0, len(document), _CHECKED_CHARS):
            # A tokenizer for documents cannot tell a last U+FFFD from a character that is cut short.
            text = normalized(document[start : start + _CHECKED_CHARS], nfc=tokenizer.normalize).rstrip("\ufffd")
            if (returned := tokenizer.decode(tokenizer.encode(text))) != text:
                kinds |= _kinds_lost(text, returned)
                example = example or _first_difference(text, returned)
    return f"{', '.join(sorted(kinds))} ({example})" if kinds else ""


_ERASERS: dict[str, Callable[[str], str]] = {
    "accents": without_accents,
    "case": str.lower,
    "white space": lambda text: "".join(text.split()),
}


def _kinds_lost(text: str, returned: str) -> set[str]:
    """A kind is lost if the two texts still differ once all the other kinds are erased from both."""

    def erased(value: str, kept: str | None) -> str:
        for kind, erase in _ERASERS.items():
            value = value if kind == kept else erase(value)
        return value

    if erased(text, None) != erased(returned, None):
        return {"some characters"}
    return {kind for kind in _ERASERS if erased(text, kind) != erased(returned, kind)} or {"some characters"}


def _first_difference(text: str, returned: str) -> str:
    pairs = enumerate(zip(text, returned, strict=False))
    position = next((index for index, (first, second) in pairs if first != second), min(len(text), len(returned)))
    around = slice(max(position - _EXAMPLE_CHARS // 3, 0), position + _EXAMPLE_CHARS)
    return f"{text[around]!r} comes back as {returned[around]!r}"
