"""Join the first stage's ids into phrases.

NumPy finds every place where the ids spell a phrase, by walking a trie from all places at once. Only those
merges can happen, so one pass through them, in the order of their rank, gives what BPE gives.
"""

from collections.abc import Sequence

import numpy as np

from fz.tokenizers.vocabulary import FIRST_TEXT_ID, PAD_ID

_GAP = PAD_ID  # stands where an id has gone into the phrase on its left; encoding never gives it
_LOW_BITS = 32  # two numbers make one key
_FILTER_SIZE = 1 << 18


class SecondStage:
    """Joins first-stage ids into phrases.

    Attributes:
        parts: For each id, the first-stage ids that it is made of.
    """

    def __init__(self, first_stage_names: Sequence[str], phrases: Sequence[tuple[str, str]]) -> None:
        self.parts: list[tuple[int, ...]] = [(index,) for index in range(len(first_stage_names))]
        # For each phrase: itself, its two halves, and how far the right one is from the left.
        self._merges: dict[int, tuple[int, int, int, int]] = {}
        ids = {name: index for index, name in enumerate(first_stage_names) if index >= FIRST_TEXT_ID}
        for left_name, right_name in phrases:
            left, right, phrase = ids[left_name], ids[right_name], len(self.parts)
            if ids.setdefault(left_name + right_name, phrase) != phrase:
                raise ValueError(f"the phrase {left_name + right_name!r} has two ids")
            self._merges[phrase] = (phrase, left, right, len(self.parts[left]))
            self.parts.append(self.parts[left] + self.parts[right])
        self._trie = _Trie(self.parts)

    def join(self, first_stage_ids: np.ndarray, ids: list[int]) -> list[int]:
        """Return the ids with their phrases. It takes the same ids in two forms, and uses the list up."""
        phrases, places = self._trie.find(first_stage_ids)
        for (phrase, left, right, distance), place in zip(map(self._merges.__getitem__, phrases), places, strict=True):
            if ids[place] == left and ids[place + distance] == right:
                ids[place], ids[place + distance] = phrase, _GAP
        return list(filter(None, ids))


class _Trie:
    """The parts of every phrase. A node is the id that spells the way to it, or else a number above all ids."""

    def __init__(self, parts: Sequence[tuple[int, ...]]) -> None:
        self._num_ids = len(parts)
        nodes = {way: index for index, way in enumerate(parts)}
        for way in parts:
            for length in range(2, len(way)):
                nodes.setdefault(way[:length], len(nodes))
        edges = sorted((nodes[way[:-1]] << _LOW_BITS | way[-1], node) for way, node in nodes.items() if len(way) > 1)
        self._keys, self._children = np.array(edges, np.int64).T.copy()
        self._may_be_key = np.zeros(_FILTER_SIZE, bool)  # spares most of the searches
        self._may_be_key[_filter_slot(self._keys)] = True

    def find(self, ids: np.ndarray) -> tuple[list[int], list[int]]:
        """Return each phrase that `ids` spell and where it begins, by phrase and then from the left."""
        ids = np.append(ids, _GAP).astype(np.int64)  # every walk stops there
        nodes, places, depth = ids[:-1], np.arange(len(ids) - 1), 0
        found = [nodes[:0]]
        while len(places):
            depth += 1
            keys = nodes << _LOW_BITS | ids[depth:].take(places)
            [hopeful] = self._may_be_key.take(_filter_slot(keys)).nonzero()
            keys = keys.take(hopeful)
            edges = self._keys[:-1].searchsorted(keys)
            is_edge = self._keys.take(edges) == keys
            nodes, places = self._children.take(edges[is_edge]), places.take(hopeful[is_edge])
            found.append(nodes << _LOW_BITS | places)
        ordered = np.sort(np.concatenate(found))
        phrases, places = np.divmod(ordered[: ordered.searchsorted(self._num_ids << _LOW_BITS)], 1 << _LOW_BITS)
        return phrases.tolist(), places.tolist()


def _filter_slot(keys: np.ndarray) -> np.ndarray:
    return ((keys >> _LOW_BITS) * 0x9E3779B1 + keys) & (_FILTER_SIZE - 1)
