"""Pack blocks of text into windows, in an order that does not depend on the hardware.

The seeded passes over the corpus form one endless list of blocks. Of L streams, stream i takes entries i,
i + L, i + 2L and so on, puts a `[SEP]` after each, and cuts their tokens into windows. An optimizer step takes
one window from each stream. In a mixture each source has a list of its own, and a stream takes from them in turn.
Where a tokenizer has a start token of its own, that follows each `[SEP]`.
With random windows, a stream passes over most of its text, so that its windows have little in common.
"""

import random
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple, Self

import numpy as np

from fz.codec.unicode import normalized
from fz.data.staged.corpus import RunningTotal, Split
from fz.tokenizers.interface import TokenizerProtocol

_FEISTEL_ROUNDS = 4
_CHARS_PER_POSITION = 64
_CHARS_TO_A_GAP = 16
# Best first: a line end at which the codec's split cuts too, any line end, the start of a word.
_CUTS = [re.compile(pattern) for pattern in (r"\n(?=[^\S\r\n]*\S)", r"\n", r"\S(?= )")]


class Blocks:
    """Documents of up to 64 × `context_length` characters whole, and longer ones in even pieces of about that."""

    def __init__(self, split: Split, context_length: int) -> None:
        self._split, self._context_length = split, context_length

    def __reduce__(self) -> tuple[Any, ...]:
        return Blocks, (self._split, self._context_length)

    def __len__(self) -> int:
        return self._counts.total

    def __getitem__(self, index: int) -> str:
        if len(self) == len(self._split.parts):  # nothing is cut, which spares a corpus of short rows the search
            return self._split.read_part(index, 0, self._split.num_chars)
        part, piece = self._counts.locate(index)
        num_chars = self._split.part_chars(part)
        num_pieces = int(self._count_pieces(slice(part, part + 1))[0])
        start, stop = (self._edge(part, num_chars, number, num_pieces) for number in (piece, piece + 1))
        return self._split.read_part(part, start, stop)

    @cached_property
    def _counts(self) -> RunningTotal:
        return RunningTotal(self._count_pieces, len(self._split.parts))

    def _count_pieces(self, parts: slice) -> np.ndarray:
        limit = _CHARS_PER_POSITION * self._context_length
        return (self._split.parts["size"][parts] + limit - 1) // limit

    def _edge(self, part: int, num_chars: int, number: int, num_pieces: int) -> int:
        """Return where piece `number` begins. Edges move by under half a piece, so they never cross."""
        even = num_chars * number // num_pieces
        if number in (0, num_pieces):
            return even
        shift = (num_chars // num_pieces - 1) // 2
        return even - shift + cut_near(self._split.read_part(part, even - shift, even + shift), shift)


class Cursor(NamedTuple):
    """Where a stream's next window begins: after this many of its blocks, and this many tokens more.

    With random windows it is where the last one began, and `tokens` counts characters.
    In a mixture, `tally` counts those blocks for each source, and then their characters for each.
    """

    blocks: int = 0
    tokens: int = 0
    tally: tuple[int, ...] = ()

    @classmethod
    def of(cls, numbers: Sequence[int]) -> Self:
        """Invert `as_numbers`."""
        return cls(numbers[0], numbers[1], tuple(numbers[2:]))

    def as_numbers(self) -> list[int]:
        """Return the form in which batches and checkpoints hold it."""
        return [self.blocks, self.tokens, *self.tally]


def shuffled_index(position: int, size: int, seed: int) -> int:
    """Return the block at `position` of the endless list, in constant time and memory.

    A Feistel network permutes the numbers of some even count of bits. Applying it again until the result
    is below `size` makes that a permutation of the blocks, another one in each pass.
    """
    pass_index, index = divmod(position, size)
    half = (size.bit_length() + 1) // 2
    mask = (1 << half) - 1
    while True:
        left, right = index >> half, index & mask
        for turn in range(_FEISTEL_ROUNDS):
            noise = blake2b(f"{seed} {pass_index} {turn} {right}".encode(), digest_size=8).digest()
            left, right = right, left ^ (int.from_bytes(noise) & mask)
        index = left << half | right
        if index < size:
            return index


class Reading(NamedTuple):
    """The text that a stream reads next, whether a `[SEP]` stands before it and after it, and the tally with it."""

    text: str
    opens: bool
    closes: bool
    tally: tuple[int, ...] = ()


Order = Callable[[int, Cursor], Reading]  # from a stream's index and its place


@dataclass(frozen=True)
class BlockOrder:
    """Shuffled blocks, so that text jumps only at a `[SEP]`."""

    blocks: Blocks
    num_streams: int
    seed: int

    def __call__(self, stream: int, cursor: Cursor) -> Reading:
        size, num_read = len(self.blocks), cursor.blocks
        text = self.blocks[shuffled_index(stream + num_read * self.num_streams, size, self.seed)]
        if num_read or stream < size:
            return Reading(text, opens=not num_read, closes=True)
        # With more streams than blocks, several begin in one block. In step, they would repeat each other's windows.
        sharers = -(-self.num_streams // size)
        share = len(text) // sharers
        earliest = max(share * (stream // size) - share // 2, 0)
        start = earliest + cut_near(text[earliest : earliest + share], share // 2)
        return Reading(text[start:], opens=False, closes=True)


@dataclass(frozen=True)
class MixedOrder:
    """Each stream takes the next block of the source that is furthest behind its share of the stream's characters.

    A block falls due somewhere along its length, and streams differ in where. So what they are ahead or behind by
    cancels among them, even before each has read every source.
    """

    orders: Sequence[BlockOrder]
    shares: Sequence[float]
    _upcoming: dict[tuple[int, int], tuple[int, Reading]] = field(default_factory=dict)

    def __call__(self, stream: int, cursor: Cursor) -> Reading:
        count = len(self.orders)
        tally = list(cursor.tally)
        readings = [self._next_of(source, stream, tally[source]) for source in range(count)]

        def due(source: int) -> float:
            num_streams = self.orders[source].num_streams
            phase = ((stream + 0.5) / num_streams + source / count) % 1
            return (tally[count + source] + phase * len(readings[source].text)) / self.shares[source]

        chosen = min(range(count), key=due)
        text, opens, closes, _ = readings[chosen]
        tally[chosen] += 1
        tally[count + chosen] += len(text)
        return Reading(text, opens and not cursor.blocks, closes, tuple(tally))

    def _next_of(self, source: int, stream: int, num_read: int) -> Reading:
        known = self._upcoming.get((source, stream))
        if known is None or known[0] != num_read:
            known = self._upcoming[source, stream] = num_read, self.orders[source](stream, Cursor(num_read))
        return known[1]


@dataclass(frozen=True)
class SegmentOrder:
    """Shuffled storage segments, which splice unrelated text. Runs that release 0.1 began go on in this order."""

    split: Split
    num_streams: int
    seed: int

    def __call__(self, stream: int, cursor: Cursor) -> Reading:
        index = shuffled_index(stream + cursor.blocks * self.num_streams, len(self.split), self.seed)
        text, ends_document = self.split.segment(index)
        return Reading(text, opens=not cursor.blocks, closes=ends_document)


class DataStream:
    """One endless stream of windows, which can start from any cursor without replaying anything."""

    def __init__(self, order: Order, tokenizer: TokenizerProtocol, *, index: int, cursor: Cursor) -> None:
        self._order, self._tokenizer, self._index = order, tokenizer, index
        self._open(cursor)
        self._offset = cursor.tokens

    @property
    def cursor(self) -> Cursor:
        """Where the next window begins."""
        return self._block._replace(tokens=self._offset)

    def next_window(self, length: int) -> tuple[list[int], int]:
        """Return `length` + 1 ids, whose last also begins the next window, and the characters passed.

        Within a block the characters are shared evenly among the tokens, so the count is exact for each
        whole block and close for a part of one.
        """
        ids: list[int] = []
        num_chars = -self._chars_passed()
        while len(ids) + len(self._ids) - self._offset <= length:
            ids += self._ids[self._offset :]
            num_chars += self._num_chars
            self._open(Cursor(self._block.blocks + 1, tally=self._next_tally))
        end = self._offset + length - len(ids)
        ids += self._ids[self._offset : end + 1]
        self._offset = end
        return ids, num_chars + self._chars_passed()

    def _chars_passed(self) -> int:
        return self._num_chars * self._offset // len(self._ids)

    def _open(self, block: Cursor) -> None:
        reading = self._order(self._index, block)
        text = normalized(reading.text, nfc=self._tokenizer.normalize)
        self._ids = self._tokenizer.encode(text)
        start_id, sep_id = self._tokenizer.start_id, self._tokenizer.sep_id
        if reading.opens:  # context for the stream's first token, so that it is predicted too
            self._ids.insert(0, start_id)
        if reading.closes:
            self._ids += [sep_id] if start_id == sep_id else [sep_id, start_id]
        self._block, self._next_tally, self._offset, self._num_chars = block, reading.tally, 0, len(text)


class RandomWindows:
    """A stream whose windows begin one to two full blocks apart, at places that do not depend on the tokenizer.

    A short run of `DataStream` reads few documents, and the longer its tokens the more. Here every tokenizer
    meets as many. Each character is as likely to be read as another, so some are read twice before all are read.

    Attributes:
        cursor: Where the last window began.
    """

    def __init__(self, order: Order, tokenizer: TokenizerProtocol, seed: int, *, index: int, cursor: Cursor) -> None:
        self._order, self._tokenizer, self._seed, self._index = order, tokenizer, seed, index
        self.cursor = cursor

    def next_window(self, length: int) -> tuple[list[int], int]:
        """Return `length` + 1 ids, and the characters that they hold."""
        chance = random.Random(f"{self._seed} {self._index} {self.cursor.blocks} {self.cursor.tokens}").random()
        block = self.cursor._replace(tokens=0)
        offset = self.cursor.tokens + int((1 + chance) * _CHARS_PER_POSITION * length)
        while offset >= len((reading := self._order(self._index, block)).text):
            block, offset = Cursor(block.blocks + 1, tally=reading.tally), offset - len(reading.text)
        self.cursor = block._replace(tokens=offset)
        start = offset + cut_near(reading.text[offset : offset + _CHARS_TO_A_GAP], 0)
        rest = reading._replace(text=reading.text[start:], opens=False)

        def from_here(stream: int, cursor: Cursor) -> Reading:
            return rest if cursor == block else self._order(stream, cursor)

        ids, _ = DataStream(from_here, self._tokenizer, index=self._index, cursor=block).next_window(length)
        return ids, len(self._tokenizer.decode(ids[1:], errors="ignore"))


def cut_near(text: str, position: int) -> int:
    """Return the line end in `text` that is nearest to `position`; with none, the nearest gap between words."""
    for pattern in _CUTS:
        if cuts := [match.end() for match in pattern.finditer(text)]:
            return min(cuts, key=lambda cut: abs(cut - position))
    unmarked = (cut for cut in range(position, len(text)) if unicodedata.category(text[cut])[0] != "M")
    return next(unmarked, position)
