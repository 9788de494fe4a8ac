"""Share one process's streams among loader workers, and join their windows into one batch a step."""

import atexit
import signal
import warnings
from collections.abc import Callable, Generator, Iterator
from itertools import islice
from typing import Any, TypedDict

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from fz.data.training_windows import DataStream
from fz.runtime.child_process import end_with_parent
from fz.runtime.signals import STOP_SIGNALS

_PREFETCH_STEPS = 4
_Share = tuple[np.ndarray, np.ndarray]  # windows, and their moves
_OpenStream = Callable[..., DataStream]


class Batch(TypedDict):
    """One process's part of an optimizer step: a row for each of its streams.

    `targets` are `inputs` shifted by one already. `moves` has each row's lane, and the characters that it passed.
    """

    inputs: torch.Tensor
    targets: torch.Tensor
    num_chars: int
    moves: np.ndarray


class _Shares(IterableDataset[_Share]):
    def __init__(self, open_stream: _OpenStream, positions: dict[int, np.ndarray]) -> None:
        self._open_stream, self._positions = open_stream, positions

    def __iter__(self) -> Iterator[_Share]:
        indices = list(self._positions)
        if worker := get_worker_info():
            indices = np.array_split(indices, worker.num_workers)[worker.id].tolist()
        streams = [self._open_stream(index=index, read=self._positions[index]) for index in indices]
        while True:
            windows = [stream.next_window() for stream in streams]
            yield np.array([own.ids for own in windows]), np.array([(own.lane, own.num_chars) for own in windows])


class StepLoader:
    """An endless iterable of `Batch`, starting where `get_positions` says when iteration begins."""

    def __init__(
        self,
        open_stream: _OpenStream,
        get_positions: Callable[[], dict[int, np.ndarray]],
        *,
        num_workers: int,
        pin_memory: bool = False,
        start_method: str | None = None,
    ) -> None:
        self._open_stream, self._get_positions = open_stream, get_positions
        self._num_workers, self._pin_memory, self._start_method = num_workers, pin_memory, start_method
        self._batches: Generator[Batch, None, None] | None = None

    def __iter__(self) -> Iterator[Batch]:
        self.close()
        self._batches = self._read(self._get_positions())
        atexit.register(self.close)  # workers ignore SIGTERM, which is how Python would end them at exit
        return self._batches

    def close(self) -> None:
        """End the workers."""
        atexit.unregister(self.close)
        if self._batches is not None:
            self._batches.close()

    def _read(self, positions: dict[int, np.ndarray]) -> Generator[Batch, None, None]:
        num_workers = min(self._num_workers, len(positions))
        options: dict[str, Any] = {
            "prefetch_factor": _PREFETCH_STEPS,
            "multiprocessing_context": self._start_method,
            "worker_init_fn": _start_worker,
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This DataLoader will create")
            shares = iter(
                DataLoader(
                    _Shares(self._open_stream, positions),
                    batch_size=None,
                    collate_fn=_as_is,
                    num_workers=num_workers,
                    generator=torch.Generator(),  # leaves the global random state alone
                    **(options if num_workers else {}),
                )
            )
        try:
            while True:  # a DataLoader takes its workers in turn, so each round is one step
                windows, moves = map(np.concatenate, zip(*islice(shares, max(num_workers, 1)), strict=True))
                ids = torch.from_numpy(windows)
                inputs, targets = ids[:, :-1].contiguous(), ids[:, 1:].contiguous()
                if self._pin_memory:
                    inputs, targets = inputs.pin_memory(), targets.pin_memory()
                yield Batch(inputs=inputs, targets=targets, num_chars=int(moves[:, 1].sum()), moves=moves)
        finally:
            if num_workers:  # torch would wait until `shares` is freed. A traceback keeps it, and so does Python 3.12.3
                shares._shutdown_workers()  # type: ignore[attr-defined]


def _as_is(share: Any) -> Any:
    return share


def _start_worker(worker_id: int) -> None:
    """A terminal or a scheduler signals every process, and training needs its workers until it has saved."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    end_with_parent()
