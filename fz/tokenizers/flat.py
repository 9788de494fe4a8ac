"""The tokenizer whose ids have one part: NFC, the Llama split, the codec, BPE, then phrases."""

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Literal

import numpy as np

from fz.codec.codec import decoder_of, operators_of, visible
from fz.codec.instructions import Operator
from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.tokenizers.alignment import char_spans, text_edges, text_length
from fz.tokenizers.codec_tokenizer import CodecTokenizer, stream_text
from fz.tokenizers.first_stage import FirstStage
from fz.tokenizers.interface import Aligned, Constraint
from fz.tokenizers.phrases import SecondStage
from fz.tokenizers.token_grammar import TokenGrammar
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID


class FlatTokenizer(CodecTokenizer):
    """Each id is an entry, and its name is its part of the operator stream."""

    kind = "flat"

    def _build(self) -> list[str]:
        names, phrases = self.vocabulary.first_stage_names(), self.vocabulary.phrases
        self._first_stage = FirstStage(self.codec, self.vocabulary)
        self._second_stage = SecondStage(names, phrases) if phrases else None
        self._ids = np.arange(len(names) + len(phrases)).astype(object)  # one object for each id, however often used
        return [*names, *map("".join, phrases)]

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
        data = self.stream_bytes(ids, errors)
        return self.codec.decode(stream_text(data, errors, self.codec), errors)

    def align(self, text: str) -> Aligned:
        """Encode `text`, which is normalised already, and say which of its characters each id stands for."""
        ids = self.encode(text)
        data = self.stream_bytes(ids)
        sizes = self._sizes[ids]
        byte_ends = sizes.cumsum()
        char_of_byte = (np.frombuffer(data, np.uint8) & 0xC0 != 0x80).cumsum() - 1
        edges = text_edges(self.codec, data.decode())
        return Aligned(ids, edges[char_of_byte[byte_ends - sizes]], edges[char_of_byte[byte_ends - 1] + 1])

    def count_chars(self, ids: list[int]) -> int:
        """Only repeats and rules change the length, which spares applying the other operators."""
        if self.codec.rules or not operators_of(self.codec):
            return super().count_chars(ids)
        return text_length(self.stream_bytes(ids))

    def spans(self, text: str, ids: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """An operator and its parameters take the span of what they act on, and a byte that of its character."""
        data, sizes = self.stream_bytes(ids), self._sizes[ids]
        char_starts, char_ends = char_spans(self.codec, data.decode())
        begins_char = np.frombuffer(data, np.uint8) & 0xC0 != 0x80
        first_bytes = sizes.cumsum() - sizes
        is_leader = begins_char[first_bytes]
        first_chars, leaders = (begins_char.cumsum() - 1)[first_bytes[is_leader]], is_leader.cumsum() - 1
        starts, ends = np.minimum.reduceat(char_starts, first_chars), np.maximum.reduceat(char_ends, first_chars)
        return starts[leaders], ends[leaders]

    def is_unfinished(self, ids: list[int]) -> bool:
        """Tell whether `ids` stop inside an instruction or a character."""
        return decoder_of(self.codec).is_unfinished(self.stream_bytes(ids))

    def spellings(self) -> list[str]:
        """Return each id's part of the operator stream. Special and byte tokens have none."""
        return [""] * FIRST_TEXT_ID + self.names[FIRST_TEXT_ID:]

    def byte_lengths(self) -> np.ndarray:
        """Return the UTF-8 bytes of each id's own text. What an operator adds to another id's text is in neither."""
        lengths = np.array([len(self.decode([token], errors="ignore").encode()) for token in range(self.vocab_size)])
        lengths[FIRST_BYTE_ID:FIRST_TEXT_ID] = 1
        return lengths

    def stream(self, ids: Iterable[int]) -> str:
        """Return the operator stream that `ids` spell."""
        return self.stream_bytes(ids).decode(errors="ignore")

    def constraint(self, masked: Collection[Operator] = ()) -> Constraint:
        """Return the grammar of the operator stream, with the `masked` operators banned."""
        return TokenGrammar(self.names, operators_of(self.codec), masked)

    def name_of(self, token: int) -> str:
        """Return an id's text on one line, with the operators named, and the parts of a phrase."""
        parts = self._second_stage.parts[token] if self._second_stage else (token,)
        names = [self.names[index] for index in (token, *parts)]
        if operators_of(self.codec):
            names = list(map(decoder_of(self.codec).with_names, names))
        whole, *made_of = map(visible, names)
        return f"{whole}  =  {' + '.join(made_of)}" if len(parts) > 1 else whole

    def stream_bytes(self, ids: Iterable[int], errors: str = "strict") -> bytes:
        """Return the operator stream that `ids` spell, as UTF-8."""
        table = self._bytes
        if errors == "ignore":
            return b"".join([table.get(int(index), b"") for index in ids])
        try:
            return b"".join(map(table.__getitem__, map(int, ids)))
        except KeyError as error:
            raise FzError(f"Token id {error} is outside this vocabulary of {len(table)} entries.") from None

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array(list(map(len, self._bytes.values())))

    @cached_property
    def _bytes(self) -> dict[int, bytes]:
        single = [bytes([byte]) for byte in range(256)]
        return dict(enumerate([b"", b"", *single, *map(str.encode, self.names[FIRST_TEXT_ID:])]))
