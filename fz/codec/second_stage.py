"""The second stage of encoding: BPE over the first stage's ids, which joins them into phrases.

Most neighbouring ids stand together in no phrase. NumPy cuts between those, which leaves short runs that recur,
so only each distinct run has to be merged. `tokenizers` merges characters, so an id is spelled as one.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from tokenizers.models import BPE

from fz.codec.memo import Memo, pack, unpack
from fz.codec.vocabulary import FIRST_TEXT_ID

_FIRST_SYMBOL = 0x10000  # the character of id 0; from here on there are no surrogates
_CUT = "\0"
_HASH_BITS = 20


class SecondStage:
    """Joins first-stage ids into phrases.

    Attributes:
        parts: For each id, the first-stage ids that it is made of.
    """

    def __init__(self, first_stage_names: Sequence[str], phrases: Sequence[tuple[str, str]]) -> None:
        self.parts: list[tuple[int, ...]] = [(index,) for index in range(len(first_stage_names))]
        ids = {name: index for index, name in enumerate(first_stage_names) if index >= FIRST_TEXT_ID}
        for left, right in phrases:
            if left + right in ids:
                raise ValueError(f"the phrase {left + right!r} has two ids")
            ids[left + right] = len(self.parts)
            self.parts.append(self.parts[ids[left]] + self.parts[ids[right]])
        pairs = [(ids[left], ids[right]) for left, right in phrases]

        seams = np.array([(self.parts[left][-1], self.parts[right][0]) for left, right in pairs], np.uint32)
        self._may_join = np.zeros(1 << _HASH_BITS, bool)  # a collision only makes a run longer
        self._may_join[_hash_pairs(seams[:, 0], seams[:, 1])] = True

        spellings = ["".join([chr(_FIRST_SYMBOL + part) for part in parts]) for parts in self.parts]
        merges = [(spellings[left], spellings[right]) for left, right in pairs]
        self._bpe = BPE({spelling: index for index, spelling in enumerate(spellings)}, merges, cache_capacity=0)
        self._packed = list(map(pack, range(len(self.parts))))
        self._memo = Memo(self._merge)

    def encode(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the packed ids, phrases among them, for the blocks of one text's first-stage ids."""
        unfinished: list[str] = []
        for block in filter(None, blocks):
            runs = self._cut(unpack(block))
            unfinished.append(runs[0])  # a block's edge is no cut
            if len(runs) > 1:
                runs[0], unfinished = "".join(unfinished), [runs.pop()]
                yield b"".join(map(self._memo.__getitem__, runs))
        yield self._memo["".join(unfinished)]

    def _cut(self, ids: np.ndarray) -> list[str]:
        marked = np.zeros(2 * len(ids) - 1, ids.dtype)  # a cut after each id but the last
        marked[::2] = ids + _FIRST_SYMBOL
        kept = np.ones(len(marked), bool)
        kept[1::2] = ~self._may_join.take(_hash_pairs(ids[:-1], ids[1:]))
        return marked.compress(kept).tobytes().decode("utf-32-le").split(_CUT)

    def _merge(self, run: str) -> bytes:
        return b"".join([self._packed[token.id] for token in self._bpe.tokenize(run)])


def _hash_pairs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * 0x9E3779B1 + right) & ((1 << _HASH_BITS) - 1)
