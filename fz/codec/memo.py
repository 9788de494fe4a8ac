"""Remember the ids of short stretches of text. Ids are packed into bytes, which join faster than lists do."""

from collections.abc import Callable
from typing import AnyStr

import numpy as np

_ID = np.dtype("<u4")
_MAX_ENTRIES = 1 << 17
_MAX_KEY_LENGTH = 96
_MAX_BYTES = 1 << 23


def pack(index: int) -> bytes:
    """Return one id in its packed form."""
    return index.to_bytes(_ID.itemsize, "little")


def unpack(packed: bytes) -> np.ndarray:
    """Return the ids in `packed`."""
    return np.frombuffer(packed, _ID)


class Memo(dict[AnyStr, bytes]):
    """Holds what `compute` gave for short keys, and starts afresh when full. A hit runs no Python code."""

    def __init__(self, compute: Callable[[AnyStr], bytes]) -> None:
        self._compute: Callable[[AnyStr], bytes] = compute
        self._num_bytes = 0

    def __missing__(self, key: AnyStr) -> bytes:
        packed = self._compute(key)
        if len(key) <= _MAX_KEY_LENGTH:
            if len(self) >= _MAX_ENTRIES or self._num_bytes >= _MAX_BYTES:
                self.clear()
                self._num_bytes = 0
            self[key] = packed
            self._num_bytes += len(packed)
        return packed
