"""The first stage of encoding: the split, the codec, and BPE within each piece."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from tokenizers.models import BPE, Unigram

from fz.codec.codec import Codec, is_custom, is_plain_bpe, parts_of, pieces_of, stands_alone
from fz.codec.encoder import capitalised_word_test, small_word_test
from fz.codec.split import llama_split
from fz.tokenizers.chunks import PACKED_ID, ChunkCache, chunk_edges
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID, PAD_ID, RESERVED_NAMES, Vocabulary, without_flags

_SHORT_TEXT_BYTES = 96  # up to here, NumPy's set-up costs more than it saves


def unigram_model(vocabulary: Vocabulary, reserved: Sequence[str] = RESERVED_NAMES) -> Unigram:
    """Return what spells a piece. The split cuts each reserved name, and bytes stand in for the unknown token."""
    return Unigram([*((name, 0.0) for name in reserved), *vocabulary.scores], PAD_ID, True)


class FirstStage:
    """Turns text into the ids that come before the phrases."""

    def __init__(self, codec: Codec, vocabulary: Vocabulary) -> None:
        self._codec, self._fused = without_flags(codec, vocabulary.dropped), vocabulary.fused
        names = vocabulary.first_stage_names()
        self._packed = [index.to_bytes(PACKED_ID.itemsize, "little") for index in range(len(names))]
        self._whole = dict(zip(names[FIRST_TEXT_ID:], self._packed[FIRST_TEXT_ID:], strict=True))
        ids = {name: index for index, name in enumerate(names) if index >= FIRST_BYTE_ID}
        self._bpe: Any = BPE(ids, list(vocabulary.merges), byte_fallback=True, cache_capacity=0)
        if vocabulary.scores:  # its best spelling of a token need not be that token
            self._bpe, self._whole = unigram_model(vocabulary), {}
        self._is_small_word = small_word_test(serialize=self._codec.serialize, repeat=self._codec.repeat)
        self._is_capitalised_word = capitalised_word_test(repeat=self._codec.repeat)
        # The instruction, if there is one, for a capital at position 0 and at position 1.
        self._capital_prefixes = [parts_of(self._codec, word)[0][1][:-1] for word in ("Ab", " Ab")]
        self._is_plain_bpe = is_plain_bpe(codec)
        self._is_custom, self._pieces = is_custom(codec), lru_cache(maxsize=1 << 16)(self._encode_piece)
        general = self._encode_custom if self._is_custom else self._encode_chunk
        self._cache = ChunkCache(self._apply_merges if self._is_plain_bpe else general)

    def encode(self, text: str) -> np.ndarray:
        """Return the ids of `text`."""
        return np.concatenate([*self.encode_blocks(text)])

    def encode_blocks(self, text: str) -> Iterator[np.ndarray]:
        """Yield the ids of `text`, a block at a time."""
        data = text.encode()
        if len(data) <= _SHORT_TEXT_BYTES or self._is_custom:  # the chunks are those of the Llama split
            yield np.frombuffer(self._cache.look_up(data), PACKED_ID)
            return
        for edges in chunk_edges(data, for_merges=self._is_plain_bpe):
            yield self._cache.look_up_block(data, edges)

    def count_tokens(self, match: str) -> int:
        """Return how many ids one match of the split takes."""
        return len(self._cache.look_up(match.encode())) // PACKED_ID.itemsize

    def _encode_custom(self, text: str) -> bytes:
        return b"".join([self._pieces(piece, tuple(parts)) for piece, parts in pieces_of(self._codec, text)])

    def _encode_chunk(self, chunk: str) -> bytes:
        if self._is_small_word(chunk):
            return self._whole.get(chunk) or self._apply_merges(chunk)
        if self._is_capitalised_word(chunk):
            prefix = self._capital_prefixes[0 if chunk[0].isalpha() else 1]
            return self._encode_piece(chunk, [*prefix, chunk.lower() if prefix else chunk])
        matches = llama_split(chunk, self._codec.join_marks)
        if len(matches) != 1:
            return b"".join(map(self._cache.look_up, map(str.encode, matches)))
        pieces = parts_of(self._codec, chunk)
        if len(pieces) == 1:
            return self._encode_piece(*pieces[0])
        return b"".join([self._encode_piece(piece, parts) for piece, parts in pieces])

    def _encode_piece(self, piece: str, parts: Sequence[str]) -> bytes:
        if len(parts) == 1 or not stands_alone(self._codec, piece, self._fused):
            return self._merge("".join(parts))
        apart = b"".join(map(self._merge, parts))
        return min(apart, self._merge("".join(parts)), key=len) if self._codec.fuse_shorter else apart

    def _merge(self, unit: str) -> bytes:
        return self._whole.get(unit) or self._apply_merges(unit)

    def _apply_merges(self, unit: str) -> bytes:
        return b"".join([self._packed[token.id] for token in self._bpe.tokenize(unit)])
