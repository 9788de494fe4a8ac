"""Cut windows from all over a corpus, in an order that does not depend on the hardware.

The documents stand end to end in a seeded order, as a ring. Lanes begin at even distances round it, at the same
characters for every tokenizer, and each lane's next window begins where its last one ended. An optimizer step takes
one window from each stream, and a stream takes it from that one of its lanes which has read least. So a short run
meets as many documents with short tokens as with long ones, and one pass reads each text about once.
"""

import math
import random
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import regex

from fz.codec.unicode import normalized
from fz.data.staged.corpus import Split
from fz.tokenizers.interface import TokenizerProtocol

ORDER = "interleaved"  # what results call it
_LANE_CHARS_PER_POSITION = 64  # about ten windows, so that little is read twice where two lanes meet
_MOST_LANES = 1 << 16  # of one source; a checkpoint has a number for each
_SPARE_TOKENS = 6  # the last tokens before a cut may not be those of the whole text
_SPARE_SHARE = 1.1
_LONGEST_WORD = 24
_MOST_MARKS = 1 << 20  # positions that a ring keeps in memory; with more parts, it keeps those of every so many
_SAMPLES, _SAMPLE_CHARS = 32, 500
_match_word_back = regex.compile(r"(?r) ?\w+").match


class Window(NamedTuple):
    """Ids, of which all but the first are targets; the stream's lane that gave them; the characters that it passed."""

    ids: list[int]
    lane: int
    num_chars: int


def lanes_per_stream(split: Split, context_length: int, num_streams: int) -> int:
    """Return how many lanes each stream has in `split`."""
    return max(min(split.num_chars // (_LANE_CHARS_PER_POSITION * context_length), _MOST_LANES) // num_streams, 1)


@dataclass(frozen=True)
class Ring:
    """The parts of a split end to end. A position counts characters, and goes round."""

    split: Split
    tokenizer: TokenizerProtocol
    seed: int

    @cached_property
    def chars_per_token(self) -> tuple[float, float]:
        """Estimates of the mean, and of what most windows stay below. They are the same in every process."""
        places = (self._locate(self.split.num_chars * number // _SAMPLES) for number in range(_SAMPLES))
        texts = [self.split.read_part(self._part(entry), start, start + _SAMPLE_CHARS) for entry, start in places]
        chars, tokens = np.array([(len(text), len(self.tokenizer.encode(text)) + 1) for text in texts]).T
        return float(chars.sum() / tokens.sum()), float(np.quantile(chars / tokens, 0.8))

    def window(self, position: int, length: int) -> tuple[list[int], int]:
        """Return `length` + 1 ids from the word at `position` on, and how far it is to the last of them."""
        tokenizer, (entry, offset) = self.tokenizer, self._locate(position % self.split.num_chars)
        start = offset and self._word_start(self._part(entry), offset, min(length // 4, _LONGEST_WORD))
        ids = [] if start else [tokenizer.start_id]
        passed = -offset
        while len(ids) <= length:
            part, wanted = self._part(entry), length + 1 - len(ids)
            text, own = self._encode(part, start, wanted)
            if len(own) >= wanted:
                read = self._chars_before(text, tokenizer.count_chars(own[wanted - 1 :]))
                return ids + own[:wanted], max(passed + start + min(read, len(text) - 1), 1)
            ids += [*own, *dict.fromkeys([tokenizer.sep_id, tokenizer.start_id])]
            entry, start, passed = entry + 1, 0, passed + self.split.part_chars(part)
        return ids[: length + 1], passed

    def _encode(self, part: int, start: int, num_tokens: int) -> tuple[str, list[int]]:
        """Return a part's text from `start` and its ids: enough for `num_tokens`, or else all the rest."""
        needed, chars_per_token = num_tokens + _SPARE_TOKENS, self.chars_per_token[1]
        while True:
            num_chars = math.ceil(needed * chars_per_token * _SPARE_SHARE)
            text = self.split.read_part(part, start, start + num_chars)
            ids = self.tokenizer.encode(text)
            if len(ids) >= needed or len(text) < num_chars:
                return text, ids
            chars_per_token = len(text) / max(len(ids), 1)

    def _chars_before(self, text: str, num_unread: int) -> int:
        """Return how much of the raw `text` comes before the last characters of its normalised form."""

        def length(stop: int) -> int:
            return len(normalized(text[:stop], nfc=self.tokenizer.normalize))

        if (whole := length(len(text))) == len(text):
            return whole - num_unread
        return bisect_right(range(len(text) + 1), whole - num_unread, key=length) - 1

    def _word_start(self, part: int, offset: int, reach: int) -> int:
        """Return where the word at `offset` begins, with its space, if that is within reach."""
        earliest = max(offset - reach - 1, 0)
        word = _match_word_back(self.split.read_part(part, earliest, offset + 1))
        return earliest + word.start() if word and (word.start() or not earliest) else offset

    def _locate(self, position: int) -> tuple[int, int]:
        """Return the place in the ring of the part that holds `position`, and how far into that part it is."""
        every, marks = self._marks
        mark = bisect_right(marks, position) - 1
        entry, offset = mark * every, position - marks[mark]
        while offset >= (num_chars := self.split.part_chars(self._part(entry))):
            entry, offset = entry + 1, offset - num_chars
        return entry, offset

    def _part(self, entry: int) -> int:
        return entry * self._stride % len(self.split.parts)

    @cached_property
    def _stride(self) -> int:
        """A step that meets each part once, and parts neighbours, which are often alike."""
        count, draw = len(self.split.parts), random.Random(f"{self.seed} stride")
        while math.gcd(stride := 1 + int(draw.random() * min(count, (1 << 62) // count)), count) > 1:
            pass
        return stride

    @cached_property
    def _marks(self) -> tuple[int, Sequence[int]]:
        """A number of parts, and the position after each so many."""
        count, sums = len(self.split.parts), [np.zeros(1, np.int64)]
        every = -(-count // _MOST_MARKS)
        for first in range(0, count, step := every << 12):
            entries = np.arange(first, min(first + step, count))
            sizes = self.split.parts["chars"][entries * self._stride % count]
            sums.append(np.add.reduceat(sizes, np.arange(0, len(sizes), every)))
        return every, array("q", np.concatenate(sums).cumsum().tobytes())


class DataStream:
    """One endless stream of windows. `read` has the characters that each of its lanes has passed, source by source.

    In a mixture it takes from the source that is furthest behind its share. Streams differ in where within a window a
    source falls due, so what they are ahead or behind by cancels among them.
    """

    def __init__(
        self,
        rings: Sequence[Ring],
        shares: Sequence[float],
        *,
        seed: int,
        length: int,
        num_streams: int,
        index: int,
        read: np.ndarray,
    ) -> None:
        self._rings, self._shares, self._length = rings, shares, length
        self._read, self._lanes, self._delays, self._due = read.copy(), [], [], []
        self._starts: list[int] = []
        draw = random.Random(f"{seed} {index}")  # `random()` is the one method whose results Python promises to keep
        for source, ring in enumerate(rings):
            count, first = lanes_per_stream(ring.split, length, num_streams), len(self._starts)
            turn, window_chars = random.Random(f"{seed} turn").random(), length * ring.chars_per_token[0]
            self._lanes.append(slice(first, first + count))
            self._starts += [
                int((turn + (lane + index / num_streams) / count) * ring.split.num_chars) for lane in range(count)
            ]
            # Without a delay, each lane's second window would come in the order of the length of its first.
            self._delays.append(np.array([int(draw.random() * window_chars) for _ in range(count)]))
            phase = ((index + 0.5) / num_streams + source / len(rings)) % 1
            self._due.append(int(phase * window_chars) + int(read[self._lanes[source]].sum()))

    def next_window(self) -> Window:
        """Return the next window, and pass it."""
        source = min(range(len(self._rings)), key=lambda source: self._due[source] / self._shares[source])
        lanes = self._lanes[source]
        lane = lanes.start + int((self._read[lanes] + self._delays[source]).argmin())
        ids, num_chars = self._rings[source].window(self._starts[lane] + int(self._read[lane]), self._length)
        self._read[lane] += num_chars
        self._due[source] += num_chars
        return Window(ids, lane, num_chars)
