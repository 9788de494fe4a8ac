"""Learn phrases: a second stage of BPE over the first stage's ids, across the pieces of the split.

The sample is one linked list in NumPy arrays, so memory is a few numbers for each token, and a merge touches
only the places where it applies.
"""

import heapq
from collections.abc import Iterator, Sequence

import numpy as np

from fz.tokenizers.vocabulary import FIRST_TEXT_ID, PAD_ID

_WALL = PAD_ID  # stands where no phrase may go
_MIN_COUNT = 2
_Pair = tuple[int, int, int, np.ndarray]  # minus its count, its two ids, and the places of the left one


def learn_phrases(ids: np.ndarray, names: Sequence[str], count: int, longest: int) -> tuple[tuple[str, str], ...]:
    """Return up to `count` merges, the most frequent pair first, for a sample of ids and the name of each.

    A phrase holds at most `longest` ids, no digit and no special or byte token, and nothing after a line end.
    """
    names, lengths, taken = list(names), [1] * len(names), set(names)
    sample = _Sample(_with_walls(ids, names))
    phrases: list[tuple[str, str]] = []
    while len(phrases) < count and (best := sample.pop_most_frequent()):
        left, right, places = best
        name, length = names[left] + names[right], lengths[left] + lengths[right]
        if length <= longest and name not in taken:
            sample.merge(places, len(names))
            phrases.append((names[left], names[right]))
            names.append(name)
            lengths.append(length)
            taken.add(name)
    return tuple(phrases)


def _with_walls(ids: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Put a wall in the place of each id that no phrase may hold, after each line end, and at both ends."""
    is_barred = np.array([index < FIRST_TEXT_ID or name.isnumeric() for index, name in enumerate(names)])
    ends_line = np.array(["\n" in name or "\r" in name for name in names])
    walled = np.where(is_barred[ids], _WALL, ids).astype(np.int32)
    return np.insert(walled, [0, *(np.flatnonzero(ends_line[ids]) + 1), len(ids)], _WALL)


class _Sample:
    """Ids that can be merged in place, with a queue of their pairs by frequency."""

    def __init__(self, ids: np.ndarray) -> None:
        self._ids = ids
        places = np.arange(len(ids), dtype=np.int32)
        self._previous, self._next = places - 1, places + 1
        # A pair only ever loses places, so its entry is brought up to date when it reaches the front. The pairs
        # that one merge made wait in line behind the best of them, since most never get that far.
        self._queue: list[tuple[_Pair, Iterator[_Pair]]] = []
        self._enqueue(self._pairs_at(places[:-1]))

    def pop_most_frequent(self) -> tuple[int, int, np.ndarray] | None:
        """Return a pair and the places of its left id. Among equals the lowest ids win."""
        while self._queue:
            (minus_count, left, right, places), waiting = heapq.heappop(self._queue)
            self._enqueue(waiting)
            places = places[(self._ids.take(places) == left) & (self._ids.take(self._next.take(places)) == right)]
            separate = self._without_overlaps(places) if left == right else places
            if len(separate) == -minus_count:
                return left, right, separate
            if len(separate) >= _MIN_COUNT:
                self._enqueue(iter([(-len(separate), left, right, places)]))
        return None

    def merge(self, places: np.ndarray, new_id: int) -> None:
        """Replace the pair at each of `places` by `new_id`."""
        absorbed = self._next.take(places)
        following = self._next.take(absorbed)
        self._ids[places], self._ids[absorbed] = new_id, _WALL
        self._next[places], self._previous[following] = following, places
        before = self._previous.take(places)
        self._enqueue(self._pairs_at(np.concatenate([places, before[self._ids.take(before) != new_id]])))

    def _enqueue(self, pairs: Iterator[_Pair]) -> None:
        if best := next(pairs, None):
            heapq.heappush(self._queue, (best, pairs))

    def _pairs_at(self, places: np.ndarray) -> Iterator[_Pair]:
        """Return the pairs that begin at `places`, the best first, each with its places in their given order."""
        left, right = self._ids.take(places), self._ids.take(self._next.take(places))
        is_open = (left != _WALL) & (right != _WALL)
        keys = left[is_open].astype(np.int64) << 32 | right[is_open]
        order = keys.argsort(kind="stable")
        keys, places = keys.take(order), places[is_open].take(order)
        edges = np.concatenate([[0], (keys[1:] != keys[:-1]).nonzero()[0] + 1, [len(keys)]])
        counts = edges[1:] - edges[:-1]
        best_first = (-counts).argsort(kind="stable")[: np.count_nonzero(counts >= _MIN_COUNT)]
        starts = edges.take(best_first)
        groups = zip(keys.take(starts).tolist(), starts.tolist(), counts.take(best_first).tolist(), strict=True)
        return ((-count, *divmod(key, 1 << 32), places[start : start + count]) for key, start, count in groups)

    def _without_overlaps(self, places: np.ndarray) -> np.ndarray:
        """Keep every other place in a run of one id, as merging from the left does."""
        index = np.arange(len(places))
        begins_run = self._previous[places] != np.roll(places, 1)
        run_start = np.maximum.accumulate(np.where(begins_run, index, 0))
        return places[(index - run_start) % 2 == 0]
