"""A file on the hub, read by ranges so that reading can start anywhere."""

import io
from collections.abc import Callable
from typing import Any

from fz.data.sources.context import InterruptedReadingError
from fz.errors import FzError

_MAX_AHEAD_BYTES = 8 << 20
_MIN_AHEAD_BYTES = 16 << 10


class RemoteFile(io.RawIOBase):
    """The longer it is read without a jump, the further it reads ahead.

    Args:
        get: Sends a GET request with these further headers, and returns the response.
    """

    def __init__(self, label: str, size: int, get: Callable[[dict[str, str]], Any]) -> None:
        self._label, self._size, self._get = label, size, get
        self._position = self._run_start = 0
        self._fetched, self._fetched_start = b"", 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if position != self._position:
            self._position = self._run_start = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if not 0 <= self._position - self._fetched_start < len(self._fetched):
            ahead = min((self._position - self._run_start) // 4, _MAX_AHEAD_BYTES)
            self._fetch(max(len(buffer), ahead, _MIN_AHEAD_BYTES))
        offset = self._position - self._fetched_start
        data = self._fetched[offset : offset + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _fetch(self, num_bytes: int) -> None:
        last = min(self._position + num_bytes, self._size) - 1
        response = self._get({"Range": f"bytes={self._position}-{last}", "Accept-Encoding": "identity"})
        if response.status_code in (401, 403):
            raise InterruptedReadingError(
                f"The hub refuses to give {self._label} ({response.status_code}). Accept the dataset's terms on its "
                "page, and log in with `hf auth login`."
            )
        if response.status_code not in (200, 206):
            raise FzError(f"The hub does not give {self._label} ({response.status_code}). Run the command again.")
        is_whole = response.status_code == 200  # a mirror may ignore ranges
        self._fetched, self._fetched_start = response.content, 0 if is_whole else self._position
        if self._fetched_start + len(self._fetched) <= self._position:
            raise FzError(f"{self._label} is shorter than the hub said. Run the command again.")
