"""The tokenizer: NFC, the Llama split, the codec, BPE, then phrases."""

import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fz.codec.codec import Codec, codec_flags, decoder_of, operators_of, visible
from fz.codec.decoder import MalformedStreamError
from fz.codec.instructions import Operator
from fz.codec.split import split_pattern
from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.migrate import TOKENIZER_VERSION, current_tokenizer
from fz.runtime.storage import read_json
from fz.tokenizers.alignment import text_edges
from fz.tokenizers.first_stage import FirstStage
from fz.tokenizers.interface import FILE_NAME, Aligned, Constraint, TokenizerProtocol
from fz.tokenizers.learning import learn_vocabulary, read_training_text
from fz.tokenizers.phrases import SecondStage
from fz.tokenizers.token_grammar import TokenGrammar
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID, PAD_ID, SEP_ID, Vocabulary

_TABLES_OF_PAIRS, _TABLES_OF_NAMES = ("merges", "phrases", "scores"), ("dropped", "prefixes", "common")


class Tokenizer(TokenizerProtocol):
    """Maps text to ids and back. Make one with `train` or `load`.

    Attributes:
        codec: The codec in front of BPE.
        normalize: Whether text is put in NFC first.
        vocab_size: The number of entries, special and byte tokens included. Only `compound` has more ids.
        pad_id: The id of `[PAD]`.
        sep_id: The id of `[SEP]`, which ends a document.
    """

    kind = "bpe"
    pad_id: int = PAD_ID
    sep_id = SEP_ID

    def __init__(self, codec: Codec, vocabulary: Vocabulary, normalize: bool = True) -> None:
        self.codec, self.normalize, self._vocabulary = Codec.parse(codec), normalize, vocabulary
        self._unicode_version = unicodedata.unidata_version
        self._build()
        self.vocab_size = len(self._tokens)

    def __new__(cls, codec: Codec, *arguments: Any, **options: Any) -> "Tokenizer":
        from fz.tokenizers.compound import CompoundTokenizer  # a subclass, which imports this module

        return super().__new__(CompoundTokenizer if Codec.parse(codec).prefixes else cls)

    def _build(self) -> None:
        vocabulary = self._vocabulary
        names = vocabulary.first_stage_names()
        self._first_stage = FirstStage(self.codec, vocabulary)
        self._second_stage = SecondStage(names, vocabulary.phrases) if vocabulary.phrases else None
        self._tokens = [*names, *map("".join, vocabulary.phrases)]
        self._ids = np.arange(len(self._tokens)).astype(object)  # one object for each id, however often it is returned

    @classmethod
    def train(
        cls, texts: Iterable[str], codec: Codec | str = "paper", vocab_size: int = 16_000, normalize: bool = True
    ) -> "Tokenizer":
        """Learn `vocab_size` entries from `texts`, or fewer if they run out of merges."""
        codec = Codec.parse(codec)
        text = read_training_text(texts, codec, nfc=normalize)
        return cls(codec, learn_vocabulary(text, codec, vocab_size), normalize)

    def encode(self, text: str) -> list[int]:
        """Return the ids of `text`, with no special token added."""
        text = normalized(text, nfc=self.normalize)
        if self._second_stage:
            first_stage_ids = self._first_stage.encode(text)
            return self._second_stage.join(first_stage_ids, self._ids.take(first_stage_ids).tolist())
        ids: list[int] = []
        for block in self._first_stage.encode_blocks(text):
            ids += self._ids.take(block).tolist()
        return ids

    def decode(self, ids: Iterable[int], errors: Literal["strict", "ignore"] = "strict") -> str:
        """Return the text of `ids`, without special tokens. With `errors="ignore"`, drop what is malformed."""
        data = stream_bytes(self, ids, errors)
        return self.codec.decode(stream_text(data, errors, self.codec), errors)

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Tokenizer":
        """Read what `save` wrote, from its folder or from the run folder above that."""
        path = Path(folder)
        if (path / "tokenizer" / FILE_NAME).is_file():
            path /= "tokenizer"
        path = path if path.is_file() else path / FILE_NAME
        return restore_tokenizer(read_json(path, "fz tokenizer"), f"The tokenizer at {path}")

    @property
    def description(self) -> str:
        """What messages call it."""
        return f"{self.codec.name} codec"

    def align(self, text: str) -> Aligned:
        """Encode `text`, which is normalised already, and say which of its characters each id stands for."""
        ids = self.encode(text)
        data = stream_bytes(self, ids)
        sizes = self._sizes[ids]
        byte_ends = sizes.cumsum()
        char_of_byte = (np.frombuffer(data, np.uint8) & 0xC0 != 0x80).cumsum() - 1
        edges = text_edges(self.codec, data.decode())
        return Aligned(ids, edges[char_of_byte[byte_ends - sizes]], edges[char_of_byte[byte_ends - 1] + 1])

    def spellings(self) -> list[str]:
        """Return each id's part of the operator stream. Special and byte tokens have none."""
        return [""] * FIRST_TEXT_ID + self._tokens[FIRST_TEXT_ID:]

    def byte_lengths(self) -> np.ndarray:
        """Return the UTF-8 bytes of each id's own text. What an operator adds to another id's text is in neither."""
        lengths = np.array([len(self.decode([token], errors="ignore").encode()) for token in range(self.vocab_size)])
        lengths[FIRST_BYTE_ID:FIRST_TEXT_ID] = 1
        return lengths

    def stream(self, ids: Iterable[int]) -> str:
        """Return the operator stream that `ids` spell."""
        return stream_bytes(self, ids).decode(errors="ignore")

    def constraint(self, masked: Collection[Operator] = ()) -> Constraint:
        """Return the grammar of the operator stream, with the `masked` operators banned."""
        return TokenGrammar(self._tokens, operators_of(self.codec), masked)

    def has_same_ids(self, other: TokenizerProtocol) -> bool:
        """Tell whether each id means the same in `other`."""
        return isinstance(other, Tokenizer) and self._tokens == other._tokens

    def state(self) -> dict[str, Any]:
        """Return the stored form of a tokenizer, in plain values."""
        codec, vocabulary = self.codec, self._vocabulary
        return {
            "format_version": TOKENIZER_VERSION,
            "codec": codec_flags(codec),
            "normalize": self.normalize,
            "split": (codec.split or split_pattern(codec.join_marks)),
            "unicode_version": self._unicode_version,
            "alphabet": vocabulary.alphabet,
            "fused": sorted(vocabulary.fused),
            **{name: list(map(list, getattr(vocabulary, name))) for name in _TABLES_OF_PAIRS},
            **{name: list(getattr(vocabulary, name)) for name in _TABLES_OF_NAMES},
        }

    def name_of(self, token: int) -> str:
        """Return an id's text on one line, with the operators named, and the parts of a phrase."""
        parts = token_parts(self)[token] if self._second_stage else (token,)
        names = [self._tokens[index] for index in (token, *parts)]
        if operators_of(self.codec):
            names = list(map(decoder_of(self.codec).with_names, names))
        whole, *made_of = map(visible, names)
        return f"{whole}  =  {' + '.join(made_of)}" if len(parts) > 1 else whole

    def entries(self, ids: np.ndarray) -> np.ndarray:
        """Return the entries of the vocabulary that the ids of a text are made of, in any order."""
        return ids

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array(list(map(len, self._bytes.values())))

    @cached_property
    def _bytes(self) -> dict[int, bytes]:
        single = [bytes([byte]) for byte in range(256)]
        return dict(enumerate([b"", b"", *single, *map(str.encode, self._tokens[FIRST_TEXT_ID:])]))

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_tokenizer, (self.state(), "The pickled tokenizer")

    def __repr__(self) -> str:
        return f"Tokenizer(codec={self.codec.name}, vocab_size={self.vocab_size})"


def token_names(tokenizer: Tokenizer) -> list[str]:
    """Return each id's part of the operator stream, or its name below `FIRST_TEXT_ID`."""
    return tokenizer._tokens


def token_parts(tokenizer: Tokenizer) -> list[tuple[int, ...]]:
    """Return, for each id, the first-stage ids that it is made of: several for a phrase, and else itself."""
    second_stage = tokenizer._second_stage
    return second_stage.parts if second_stage else [(index,) for index in range(tokenizer.vocab_size)]


def dropped_flags(tokenizer: Tokenizer) -> tuple[str, ...]:
    """Return the flags whose operators did not pay on the training text, so that the tokenizer does without them."""
    return tokenizer._vocabulary.dropped


def stream_bytes(tokenizer: Tokenizer, ids: Iterable[int], errors: str = "strict") -> bytes:
    """Return the operator stream that `ids` spell, as UTF-8."""
    table = tokenizer._bytes
    if errors == "ignore":
        return b"".join([table.get(int(index), b"") for index in ids])
    try:
        return b"".join(map(table.__getitem__, map(int, ids)))
    except KeyError as error:
        raise FzError(f"Token id {error} is outside this vocabulary of {len(table)} entries.") from None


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


def restore_tokenizer(state: Mapping[str, Any], what: str) -> Tokenizer:
    """Invert `Tokenizer.state`. `what` names the origin in messages."""
    state = current_tokenizer(state, what)
    try:
        codec = Codec.parse(state["codec"])
        if state["split"] != (codec.split or split_pattern(codec.join_marks)):
            raise ValueError("its split pattern is unknown")
        tables: dict[str, Any] = {name: tuple((a, b) for a, b in state[name]) for name in _TABLES_OF_PAIRS}
        tables |= {name: tuple(state[name]) for name in _TABLES_OF_NAMES}
        vocabulary = Vocabulary(alphabet=state["alphabet"], fused=frozenset(state["fused"]), **tables)
        tokenizer = Tokenizer(codec, vocabulary, state["normalize"])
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


def explain_tokens(tokenizer: Tokenizer, text: str) -> list[str]:
    """Return a line for each position: its id, its text with the operators named, and what it is made of."""
    width = len(str(tokenizer.num_ids - 1))
    return [f"{token:>{width}}  {tokenizer.name_of(token)}" for token in tokenizer.encode(text)]
