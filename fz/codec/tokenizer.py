"""The tokenizer: NFC, the Llama split, the codec, then BPE."""

import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from functools import cached_property, reduce
from operator import iadd
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from tokenizers.models import BPE

from fz.codec.chunks import chunk_blocks
from fz.codec.codec import Codec, parts_of, stands_alone
from fz.codec.decoder import MalformedStreamError
from fz.codec.normalization import normalized
from fz.codec.split import LLAMA_PATTERN, llama_split
from fz.codec.vocabulary import (
    FIRST_BYTE_ID,
    FIRST_TEXT_ID,
    PAD_ID,
    RESERVED_NAMES,
    SEP_ID,
    Vocabulary,
    count_matches,
    learn_vocabulary,
)
from fz.errors import FzError
from fz.storage import check_version, read_json, write_json

FORMAT_VERSION = 1
FILE_NAME = "fz_tokenizer.json"  # not tokenizer.json, which other libraries would read without the codec
_CACHE_ENTRIES = 1 << 17
_CACHE_KEY_BYTES = 96
_CACHE_IDS = 1 << 21


class _Memo(dict[bytes, tuple[int, ...]]):
    """Remembers the ids of short chunks, and starts afresh when full. A hit runs no Python code."""

    def __init__(self, compute: Callable[[bytes], tuple[int, ...]]) -> None:
        self._compute = compute
        self._num_ids = 0

    def __missing__(self, key: bytes) -> tuple[int, ...]:
        ids = self._compute(key)
        if len(key) <= _CACHE_KEY_BYTES:
            if len(self) >= _CACHE_ENTRIES or self._num_ids >= _CACHE_IDS:
                self.clear()
                self._num_ids = 0
            self[key] = ids
            self._num_ids += len(ids)
        return ids


class Tokenizer:
    """Maps text to ids and back. Make one with `train` or `load`.

    Attributes:
        codec: The codec in front of BPE.
        normalize: Whether text is put in NFC first.
        pad_id: The id of `[PAD]`.
        sep_id: The id of `[SEP]`, which ends a document.
    """

    pad_id = PAD_ID
    sep_id = SEP_ID

    def __init__(self, codec: Codec, vocabulary: Vocabulary, normalize: bool = True) -> None:
        self.codec, self.normalize, self._vocabulary = codec, normalize, vocabulary
        self._unicode_version = unicodedata.unidata_version
        self._tokens = [*RESERVED_NAMES, *vocabulary.tokens()]
        self._ids = list(range(len(self._tokens)))  # one object for each id, however often it is returned
        ids = {self._tokens[index]: index for index in self._ids[FIRST_BYTE_ID:]}
        self._whole = {token: (index,) for token, index in ids.items() if index >= FIRST_TEXT_ID}
        self._bpe = BPE(ids, list(vocabulary.merges), byte_fallback=True, cache_capacity=0)
        self._memo = _Memo(self._encode_chunk)

    @classmethod
    def train(
        cls, texts: Iterable[str], codec: Codec | str = "paper", vocab_size: int = 16_000, normalize: bool = True
    ) -> "Tokenizer":
        """Learn `vocab_size` entries from `texts`, or fewer if they run out of merges."""
        codec = Codec.parse(codec)
        return cls(codec, learn_vocabulary(count_matches(texts, nfc=normalize), codec, vocab_size), normalize)

    @property
    def vocab_size(self) -> int:
        """The number of ids, special and byte tokens included."""
        return len(self._tokens)

    def encode(self, text: str) -> list[int]:
        """Return the ids of `text`, with no special token added."""
        ids: list[int] = []
        for chunks in chunk_blocks(normalized(text, nfc=self.normalize)):
            reduce(iadd, map(self._memo.__getitem__, chunks), ids)
        return ids

    def decode(self, ids: Iterable[int], errors: Literal["strict", "ignore"] = "strict") -> str:
        """Return the text of `ids`, without special tokens. With `errors="ignore"`, drop what is malformed."""
        data = stream_bytes(self, ids, errors)
        try:
            stream = data.decode(errors="ignore" if errors == "ignore" else "strict")
        except UnicodeDecodeError as error:
            cut_short = error.reason == "unexpected end of data"
            try:
                self.codec.decode(data[: error.start].decode())
            except MalformedStreamError as earlier:
                if not earlier.cut_short:
                    raise
            raise MalformedStreamError(
                f'The byte tokens at byte {error.start} spell no character. Drop them with errors="ignore".', cut_short
            ) from error
        return self.codec.decode(stream, errors)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tokenizer into `folder`, as one JSON file."""
        write_json(Path(folder) / FILE_NAME, tokenizer_state(self))

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Tokenizer":
        """Read what `save` wrote, from its folder or from the run folder above that."""
        path = Path(folder)
        if (path / "tokenizer" / FILE_NAME).is_file():
            path /= "tokenizer"
        path = path if path.is_file() else path / FILE_NAME
        return restore_tokenizer(read_json(path, "fz tokenizer"), f"The tokenizer at {path}")

    def _encode_chunk(self, chunk: bytes) -> tuple[int, ...]:
        matches = llama_split(chunk.decode())
        if len(matches) != 1:
            return tuple(reduce(iadd, map(self._memo.__getitem__, map(str.encode, matches)), []))
        pieces = parts_of(self.codec, matches[0])
        if len(pieces) == 1:
            return self._encode_piece(*pieces[0])
        return tuple([token for piece in pieces for token in self._encode_piece(*piece)])

    def _encode_piece(self, piece: str, parts: list[str]) -> tuple[int, ...]:
        if len(parts) == 1 or not stands_alone(self.codec, piece, self._vocabulary.fused):
            return self._merge("".join(parts))
        apart = sum(map(self._merge, parts), ())
        return min(apart, self._merge("".join(parts)), key=len) if self.codec.fuse_shorter else apart

    def _merge(self, unit: str) -> tuple[int, ...]:
        return self._whole.get(unit) or tuple([self._ids[token.id] for token in self._bpe.tokenize(unit)])

    @cached_property
    def _bytes(self) -> dict[int, bytes]:
        single = [bytes([byte]) for byte in range(256)]
        return dict(enumerate([b"", b"", *single, *map(str.encode, self._tokens[FIRST_TEXT_ID:])]))

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_tokenizer, (tokenizer_state(self), "The pickled tokenizer")

    def __repr__(self) -> str:
        return f"Tokenizer(codec={self.codec.name}, vocab_size={self.vocab_size})"


def token_names(tokenizer: Tokenizer) -> list[str]:
    """Return each id's part of the operator stream, or its name below `FIRST_TEXT_ID`."""
    return tokenizer._tokens


def stream_bytes(tokenizer: Tokenizer, ids: Iterable[int], errors: str = "strict") -> bytes:
    """Return the operator stream that `ids` spell, as UTF-8."""
    table = tokenizer._bytes
    if errors == "ignore":
        return b"".join([table.get(int(index), b"") for index in ids])
    try:
        return b"".join(map(table.__getitem__, map(int, ids)))
    except KeyError as error:
        raise FzError(f"Token id {error} is outside this vocabulary of {len(table)} entries.") from None


def tokenizer_state(tokenizer: Tokenizer) -> dict[str, Any]:
    """Return the stored form of a tokenizer, in plain values."""
    vocabulary = tokenizer._vocabulary
    return {
        "format_version": FORMAT_VERSION,
        "codec": asdict(tokenizer.codec),
        "normalize": tokenizer.normalize,
        "split": LLAMA_PATTERN,
        "unicode_version": tokenizer._unicode_version,
        "alphabet": vocabulary.alphabet,
        "merges": [list(pair) for pair in vocabulary.merges],
        "fused": sorted(vocabulary.fused),
    }


def restore_tokenizer(state: Mapping[str, Any], what: str) -> Tokenizer:
    """Invert `tokenizer_state`. `what` names the origin in messages."""
    check_version(state, FORMAT_VERSION, what)
    try:
        if state["split"] != LLAMA_PATTERN:
            raise ValueError("its split pattern is unknown")
        merges = tuple((left, right) for left, right in state["merges"])
        vocabulary = Vocabulary(state["alphabet"], merges, frozenset(state["fused"]))
        tokenizer = Tokenizer(Codec.parse(state["codec"]), vocabulary, state["normalize"])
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
