"""Pack blocks of text into windows, in an order that does not depend on the hardware.

The seeded passes over the corpus form one endless list of blocks. Of L lanes, lane i takes entries i,
i + L, i + 2L and so on, puts a `[SEP]` after each, and cuts their tokens into windows. An optimizer step takes
one window from each lane.
"""

from collections.abc import Callable
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

from fz.codec.normalization import normalized
from fz.data.blocks import Blocks, cut_near
from fz.data.staged.corpus import Split
from fz.foreign_tokenizer import AnyTokenizer

_FEISTEL_ROUNDS = 4


class Cursor(NamedTuple):
    """Where a lane's next window begins: after this many of its blocks, and this many tokens more."""

    blocks: int = 0
    tokens: int = 0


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
    """The text that a lane reads next, and whether a `[SEP]` stands before it and after it."""

    text: str
    opens: bool
    closes: bool


Order = Callable[[int, int], Reading]  # from a lane's index and the number of blocks that it has read


@dataclass(frozen=True)
class BlockOrder:
    """Shuffled blocks, so that text jumps only at a `[SEP]`."""

    blocks: Blocks
    num_lanes: int
    seed: int

    def __call__(self, lane: int, num_read: int) -> Reading:
        size = len(self.blocks)
        text = self.blocks[shuffled_index(lane + num_read * self.num_lanes, size, self.seed)]
        if num_read or lane < size:
            return Reading(text, opens=not num_read, closes=True)
        # With more lanes than blocks, several begin in one block. In step, they would repeat each other's windows.
        sharers = -(-self.num_lanes // size)
        share = len(text) // sharers
        earliest = max(share * (lane // size) - share // 2, 0)
        start = earliest + cut_near(text[earliest : earliest + share], share // 2)
        return Reading(text[start:], opens=False, closes=True)


@dataclass(frozen=True)
class SegmentOrder:
    """Shuffled storage segments, which splice unrelated text. Runs that release 0.1 began go on in this order."""

    split: Split
    num_lanes: int
    seed: int

    def __call__(self, lane: int, num_read: int) -> Reading:
        index = shuffled_index(lane + num_read * self.num_lanes, len(self.split), self.seed)
        text, ends_document = self.split.segment(index)
        return Reading(text, opens=not num_read, closes=ends_document)


class Lane:
    """One endless stream of windows, which can start from any cursor without replaying anything."""

    def __init__(self, order: Order, tokenizer: AnyTokenizer, *, index: int, cursor: Cursor) -> None:
        self._order, self._tokenizer, self._index = order, tokenizer, index
        self._open(cursor.blocks)
        self._offset = cursor.tokens

    @property
    def cursor(self) -> Cursor:
        """Where the next window begins."""
        return Cursor(self._num_read, self._offset)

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
            self._open(self._num_read + 1)
        end = self._offset + length - len(ids)
        ids += self._ids[self._offset : end + 1]
        self._offset = end
        return ids, num_chars + self._chars_passed()

    def _chars_passed(self) -> int:
        return self._num_chars * self._offset // len(self._ids)

    def _open(self, num_read: int) -> None:
        reading = self._order(self._index, num_read)
        text = normalized(reading.text, nfc=self._tokenizer.normalize)
        self._ids = self._tokenizer.encode(text)
        if reading.opens:  # context for the lane's first token, so that it is predicted too
            self._ids.insert(0, self._tokenizer.sep_id)
        if reading.closes:
            self._ids.append(self._tokenizer.sep_id)
        self._num_read, self._offset, self._num_chars = num_read, 0, len(text)
