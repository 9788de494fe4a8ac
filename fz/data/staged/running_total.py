"""Go between an entry of a long table and the sum of the entries before it, without keeping every sum."""

from collections.abc import Callable

import numpy as np

_GROUP = 256
_GROUPS_AT_ONCE = 256


class RunningTotal:
    """The cumulative sum of `count` amounts, which `read` returns by the slice. It keeps one sum in 256.

    Attributes:
        total: The sum of all amounts.
    """

    def __init__(self, read: Callable[[slice], np.ndarray], count: int) -> None:
        self._read = read
        sums = [np.zeros(1, np.int64)]
        for start in range(0, count, _GROUP * _GROUPS_AT_ONCE):
            amounts = read(slice(start, start + _GROUP * _GROUPS_AT_ONCE))
            sums.append(np.add.reduceat(amounts, np.arange(0, len(amounts), _GROUP), dtype=np.int64))
        self._before_group = np.concatenate(sums).cumsum()
        self.total = int(self._before_group[-1])

    def before(self, index: int) -> int:
        """Return the sum of the amounts before entry `index`."""
        group = index // _GROUP
        return int(self._before_group[group]) + int(self._read(slice(group * _GROUP, index)).sum())

    def locate(self, position: int) -> tuple[int, int]:
        """Return the entry that holds `position`, which is below the total, and how far into that entry it is."""
        group = int(self._before_group.searchsorted(position, "right")) - 1
        position -= int(self._before_group[group])
        amounts = self._read(slice(group * _GROUP, (group + 1) * _GROUP))
        ends = amounts.cumsum(dtype=np.int64)
        entry = int(ends.searchsorted(position, "right"))
        return group * _GROUP + entry, position - int(ends[entry]) + int(amounts[entry])
