"""The first stage of encoding: the split, the codec, and BPE within each piece."""

from collections.abc import Iterator

from tokenizers.models import BPE

from fz.codec.chunks import chunk_blocks
from fz.codec.codec import Codec, is_plain_bpe, parts_of, stands_alone
from fz.codec.memo import Memo, pack
from fz.codec.split import llama_split
from fz.codec.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID, Vocabulary, without_flags


class FirstStage:
    """Turns text into the ids that come before the phrases."""

    def __init__(self, codec: Codec, vocabulary: Vocabulary) -> None:
        self._codec, self._fused = without_flags(codec, vocabulary.dropped), vocabulary.fused
        names = vocabulary.first_stage_names()
        self._packed = list(map(pack, range(len(names))))
        self._whole = dict(zip(names[FIRST_TEXT_ID:], self._packed[FIRST_TEXT_ID:], strict=True))
        ids = {name: index for index, name in enumerate(names) if index >= FIRST_BYTE_ID}
        self._bpe = BPE(ids, list(vocabulary.merges), byte_fallback=True, cache_capacity=0)
        self._memo = Memo(self._encode_unsplit if is_plain_bpe(codec) else self._encode_chunk)

    def encode(self, text: str) -> Iterator[bytes]:
        """Yield the packed ids of `text`, a block at a time."""
        for chunks in chunk_blocks(text):
            yield b"".join(map(self._memo.__getitem__, chunks))

    def encode_match(self, match: str) -> bytes:
        """Return the packed ids of one match of the split."""
        return b"".join([self._encode_piece(piece, parts) for piece, parts in parts_of(self._codec, match)])

    def _encode_unsplit(self, chunk: bytes) -> bytes:
        return self._apply_merges(chunk.decode())

    def _encode_chunk(self, chunk: bytes) -> bytes:
        matches = llama_split(chunk.decode(), self._codec.join_marks)
        if len(matches) != 1:
            return b"".join(map(self._memo.__getitem__, map(str.encode, matches)))
        return self.encode_match(matches[0])

    def _encode_piece(self, piece: str, parts: list[str]) -> bytes:
        if len(parts) == 1 or not stands_alone(self._codec, piece, self._fused):
            return self._merge("".join(parts))
        apart = b"".join(map(self._merge, parts))
        return min(apart, self._merge("".join(parts)), key=len) if self._codec.fuse_shorter else apart

    def _merge(self, unit: str) -> bytes:
        return self._whole.get(unit) or self._apply_merges(unit)

    def _apply_merges(self, unit: str) -> bytes:
        return b"".join([self._packed[token.id] for token in self._bpe.tokenize(unit)])
