"""What a tokenizer has learned, and the order of its ids."""

from dataclasses import dataclass, replace
from typing import Any

from fz.codec.codec import Codec, operators_of
from fz.codec.instructions import PARAMETER_CHARS
from fz.errors import FzError

# Ids run: [PAD], [SEP], the 256 bytes, the alphabet, the merges, the phrases. Only the last three groups are
# ever looked up by their text, so a document that spells `[SEP]` or `<0x41>` cannot reach those ids.
PAD_ID, SEP_ID, FIRST_BYTE_ID = 0, 1, 2
RESERVED_NAMES = ("[PAD]", "[SEP]", *(f"<0x{byte:02X}>" for byte in range(256)))
FIRST_TEXT_ID = len(RESERVED_NAMES)
CASES = ("", "TITLE", "UPPER")  # the third part of an id, where there are prefixes


@dataclass(frozen=True)
class Vocabulary:
    """What training learns.

    Attributes:
        alphabet: The characters that have an id.
        merges: The first stage's merges, in order.
        fused: The transformed forms whose operators merge with their base.
        phrases: The second stage's merges, in order. Each gives a new token.
        dropped: The flags of the codec that `choose_operators` turned off.
        prefixes: What may come before a base in one position, apart from nothing.
        endings: What may come after a base in one position, apart from nothing.
        common: The tokens with letters that may be in a prefix.
        scores: For `unigram`, each token with its log-probability. It has no alphabet and no merges.
    """

    alphabet: str
    merges: tuple[tuple[str, str], ...]
    fused: frozenset[str]
    phrases: tuple[tuple[str, str], ...] = ()
    dropped: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()
    common: tuple[str, ...] = ()
    scores: tuple[tuple[str, float], ...] = ()
    endings: tuple[str, ...] = ()

    def first_stage_names(self) -> list[str]:
        """Return the name of each id before the phrases."""
        return [*RESERVED_NAMES, *dict.fromkeys([*self.alphabet, *map("".join, self.merges), *dict(self.scores)])]


def without_flags(codec: Codec, flags: tuple[str, ...]) -> Codec:
    """Return `codec` with `flags` turned off."""
    off: dict[str, Any] = dict.fromkeys(flags, False)
    return replace(codec, **off)


def codec_chars(codec: Codec) -> str:
    """Return the operators and parameters, which have an id whatever the text. With prefixes they are parts instead."""
    if codec.prefixes:
        return ""
    operators = "".join(operator.char for operator in operators_of(codec))
    return operators and PARAMETER_CHARS + operators


def smallest_vocab_size(codec: Codec) -> int:
    """Return how many entries are always there."""
    return FIRST_TEXT_ID + len(codec_chars(codec)) + (1 + len(CASES)) * bool(codec.prefixes)


def check_vocab_size(codec: Codec, vocab_size: int) -> None:
    """Refuse a size that has no room for the entries that are always there."""
    if vocab_size < (smallest := smallest_vocab_size(codec)):
        raise FzError(
            f"vocab_size {vocab_size} is too small: the bytes, special tokens, operators and parameters "
            f"of this codec take {smallest} entries. Choose a larger one."
        )
