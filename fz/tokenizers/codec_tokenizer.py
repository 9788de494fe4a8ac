"""What fz's own kinds of tokenizer share: a codec, a learned vocabulary, and their stored form."""

import unicodedata
import warnings
from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np

from fz.codec.codec import Codec, codec_flags
from fz.codec.decoder import MalformedStreamError
from fz.codec.instructions import Operator
from fz.codec.split import split_pattern
from fz.errors import FzError
from fz.tokenizers.interface import FORMAT_VERSION, Constraint, TokenizerProtocol
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, PAD_ID, SEP_ID, Vocabulary

_TABLES_OF_PAIRS, _TABLES_OF_NAMES = ("merges", "phrases", "scores"), ("dropped", "prefixes", "common", "endings")


class CodecTokenizer(TokenizerProtocol):
    """A tokenizer that was learned under a codec. `names` has the name of each entry."""

    has_codec = True
    pad_id: int = PAD_ID
    sep_id = SEP_ID

    def __init__(self, codec: Codec, vocabulary: Vocabulary, normalize: bool = True) -> None:
        self.codec, self.normalize, self.vocabulary = codec, normalize, vocabulary
        self._unicode_version = unicodedata.unidata_version
        self.names = self._build()
        self.vocab_size, self.dropped_flags = len(self.names), vocabulary.dropped
        self.num_endings = len(vocabulary.endings)
        self.joins_words = bool(codec.phrases or codec.prefixes)

    @abstractmethod
    def _build(self) -> list[str]:
        """Make the stages of encoding, and return the name of each entry."""

    @abstractmethod
    def name_of(self, token: int) -> str:
        """Return on one line what an id spells, and what it is made of."""

    @abstractmethod
    def constraint(self, masked: Collection[Operator] = ()) -> Constraint:
        """Return the rules of generation, with the `masked` operators banned."""

    @property
    def description(self) -> str:
        """What messages call it."""
        return f"{self.codec.name} codec"

    def spans(self, text: str, ids: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return where each of the `ids` of a normalised `text` starts and ends, as offsets are shown to people."""
        return self.align(text)[1:]

    def is_unfinished(self, ids: list[int]) -> bool:
        """Tell whether `ids` stop inside a character."""
        try:
            self.decode(ids)
        except MalformedStreamError as error:
            return error.cut_short
        return False

    def explain(self, text: str) -> list[str]:
        """Return a line for each position: its id, its text with the operators named, and what it is made of."""
        width = len(str(self.num_ids - 1))
        return [f"{token:>{width}}  {self.name_of(token)}" for token in self.encode(text)]

    def has_same_ids(self, other: TokenizerProtocol) -> bool:
        """Tell whether each id means the same in `other`."""
        return isinstance(other, CodecTokenizer) and (self.names, self.part_sizes) == (other.names, other.part_sizes)

    def byte_ids(self) -> dict[int, int]:
        return {byte: FIRST_BYTE_ID + byte for byte in range(256)}

    def state(self) -> dict[str, Any]:
        """Return the stored form of a tokenizer, in plain values."""
        codec, vocabulary = self.codec, self.vocabulary
        return {
            "format_version": FORMAT_VERSION,
            "codec": codec_flags(codec),
            "normalize": self.normalize,
            "split": (codec.split or split_pattern(codec.join_marks)),
            "unicode_version": self._unicode_version,
            "alphabet": vocabulary.alphabet,
            "fused": sorted(vocabulary.fused),
            **{name: list(map(list, getattr(vocabulary, name))) for name in _TABLES_OF_PAIRS},
            **{name: list(getattr(vocabulary, name)) for name in _TABLES_OF_NAMES},
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], what: str = "The tokenizer") -> Self:
        """Invert `state`. `what` names the origin in messages."""
        try:
            codec = Codec.parse(state["codec"])
            if state["split"] != (codec.split or split_pattern(codec.join_marks)):
                raise ValueError("its split pattern is unknown")
            tables: dict[str, Any] = {name: tuple((a, b) for a, b in state[name]) for name in _TABLES_OF_PAIRS}
            tables |= {name: tuple(state[name]) for name in _TABLES_OF_NAMES}
            vocabulary = Vocabulary(alphabet=state["alphabet"], fused=frozenset(state["fused"]), **tables)
            tokenizer = cls(codec, vocabulary, state["normalize"])
            tokenizer._unicode_version = state["unicode_version"]
        except Exception as error:  # `tokenizers` raises a bare Exception for a merge of unknown tokens
            raise FzError(f"{what} is damaged ({error!r}). Restore it from a copy.") from error
        if tokenizer._unicode_version != unicodedata.unidata_version:
            warnings.warn(
                f"{what} was learned under Unicode {tokenizer._unicode_version}, and this Python has "
                f"{unicodedata.unidata_version}. Characters that only one of them knows may get other ids.",
                stacklevel=3,
            )
        return tokenizer

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.state(), "The pickled tokenizer")

    def __repr__(self) -> str:
        return f"Tokenizer(codec={self.codec.name}, vocab_size={self.vocab_size})"


def stream_text(data: bytes, errors: str, codec: Codec | None = None) -> str:
    """Decode the UTF-8 that ids spell. If it is broken, a fault of `codec` that comes earlier is the one raised."""
    try:
        return data.decode(errors="ignore" if errors == "ignore" else "strict")
    except UnicodeDecodeError as error:
        try:
            if codec:
                codec.decode(data[: error.start].decode())
        except MalformedStreamError as earlier:
            if not earlier.cut_short:
                raise
        raise MalformedStreamError(
            f'The byte tokens at byte {error.start} spell no character. Drop them with errors="ignore".',
            error.reason == "unexpected end of data",
        ) from error
