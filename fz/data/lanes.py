"""Pack segments into windows, in an order that does not depend on the hardware.

The seeded passes over the corpus form one endless list of segments. Of L lanes, lane i takes entries i,
i + L, i + 2L and so on, and cuts their tokens into windows. An optimizer step takes one window from each.
"""

from hashlib import blake2b
from typing import NamedTuple

from fz.codec import Tokenizer
from fz.codec.normalization import normalized
from fz.data.staged.corpus import Split

_FEISTEL_ROUNDS = 4


class Cursor(NamedTuple):
    """Where a lane's next window begins: after this many of its segments, and this many tokens more."""

    segments: int = 0
    tokens: int = 0


def shuffled_index(position: int, size: int, seed: int) -> int:
    """Return the segment at `position` of the endless list, in constant time and memory.

    A Feistel network permutes the numbers of some even count of bits. Applying it again until the result
    is below `size` makes that a permutation of the segments, another one in each pass.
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


class Lane:
    """One endless stream of windows, which can start from any cursor without replaying anything."""

    def __init__(
        self, split: Split, tokenizer: Tokenizer, *, index: int, num_lanes: int, seed: int, cursor: Cursor
    ) -> None:
        self._split, self._tokenizer = split, tokenizer
        self._index, self._num_lanes, self._seed = index, num_lanes, seed
        self._open(cursor.segments)
        self._offset = cursor.tokens

    @property
    def cursor(self) -> Cursor:
        """Where the next window begins."""
        return Cursor(self._segments_done, self._offset)

    def next_window(self, length: int) -> tuple[list[int], int]:
        """Return `length` + 1 ids, whose last also begins the next window, and the characters passed.

        Within a segment the characters are shared evenly among the tokens, so the count is exact for each
        whole segment and close for a part of one.
        """
        ids: list[int] = []
        num_chars = -self._chars_passed()
        while len(ids) + len(self._ids) - self._offset <= length:
            ids += self._ids[self._offset :]
            num_chars += self._num_chars
            self._open(self._segments_done + 1)
        end = self._offset + length - len(ids)
        ids += self._ids[self._offset : end + 1]
        self._offset = end
        return ids, num_chars + self._chars_passed()

    def _chars_passed(self) -> int:
        return self._num_chars * self._offset // len(self._ids)

    def _open(self, segments_done: int) -> None:
        position = self._index + segments_done * self._num_lanes
        text, ends_document = self._split.segment(shuffled_index(position, len(self._split), self._seed))
        text = normalized(text, nfc=self._tokenizer.normalize)
        self._ids = self._tokenizer.encode(text)
        if segments_done == 0:  # context for the lane's first token, so that it is predicted too
            self._ids.insert(0, self._tokenizer.sep_id)
        if ends_document:
            self._ids.append(self._tokenizer.sep_id)
        self._segments_done, self._offset, self._num_chars = segments_done, 0, len(text)
