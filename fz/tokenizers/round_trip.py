"""Find out whether a tokenizer gives a text back. One that does not is spared predicting what it loses."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from fz.codec.unicode import normalized, without_accents
from fz.tokenizers.interface import TokenizerProtocol

SAMPLE_CHARS = 200_000


_CONTEXT_CHARS, _EXAMPLE_CHARS = 64, 30


@dataclass
class RoundTrip:
    """What encoding and decoding has lost of some texts: how many characters, of which kinds, and an example."""

    tokenizer: TokenizerProtocol
    num_chars: int = 0
    num_lost: int = 0
    kinds: set[str] = field(default_factory=set)
    example: str = ""

    def add(self, text: str, before: str = "", after: str = "") -> None:
        """Check a document, or a stretch of one. A tokenizer may treat the ends of a text apart, so give context."""
        before, after = before[-_CONTEXT_CHARS:], after[:_CONTEXT_CHARS]
        head, through, whole = (
            normalized(part, nfc=self.tokenizer.normalize) for part in accumulate([before, text, after])
        )
        own = whole[len(head) : len(through)]
        self.num_chars += len(own)
        # SentencePiece cannot tell whether a document began with a space, nor any decoder a last U+FFFD from a
        # character that is cut short.
        own = (own if before else own.removeprefix(" ")).rstrip("\ufffd")
        if own in self._returned(whole):
            return
        returned = self._returned(own)
        self.num_lost += max((Counter(own) - Counter(returned)).total(), 1)
        self.kinds |= _kinds_lost(own, returned)
        self.example = self.example or _first_difference(own, returned)

    def facts(self) -> dict[str, Any]:
        """Return what an evaluation records. It holds none of the text."""
        facts = {"lossless": not self.num_lost, "lost_pct": 100 * self.num_lost / max(self.num_chars, 1)}
        return facts | ({"loses": sorted(self.kinds)} if self.kinds else {})

    def _returned(self, text: str) -> str:
        return self.tokenizer.decode(self.tokenizer.encode(text), errors="ignore")


def describe_losses(tokenizer: TokenizerProtocol, documents: Iterable[str]) -> str:
    """Return what encoding and decoding loses of `documents`, with an example; or nothing, if all comes back."""
    trip = RoundTrip(tokenizer)
    for document in documents:
        trip.add(document)
    return f"{', '.join(sorted(trip.kinds))} ({trip.example})" if trip.kinds else ""


def loss_remark(record: Mapping[str, Any]) -> str:
    """Say what an evaluation's tokenizer loses, if anything."""
    if record.get("lossless", True):
        return ""
    return f"loses {', '.join(record.get('loses') or ['text'])}: at least {record['lost_pct']:.2g}% of the scored text"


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
