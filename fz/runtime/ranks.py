"""Let the processes of one job exchange small values. With a single process each function is trivial.

The exchange runs over a CPU group of its own, so it never waits for a GPU, and it outlasts days of staging.
It is `fz.runtime.peers` that ends a wait for a dead process.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from fz.errors import FzError
from fz.runtime import peers
from fz.runtime.terminal import note

_Value = TypeVar("_Value")
_PATIENCE = timedelta(days=14)


def world_size() -> int:
    """Return the number of processes."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    """Return this process's index."""
    return dist.get_rank() if world_size() > 1 else 0


def note_once(message: str) -> None:
    """Tell the user something from the first process only."""
    if rank() == 0:
        note(message)


def gather(value: _Value) -> list[_Value]:
    """Return every process's `value`, in rank order."""
    values = [value] * world_size()
    if len(values) > 1:
        with _control_group() as group:
            _wait_for_all()
            dist.all_gather_object(values, value, group)
    return values


def total(values: Sequence[float]) -> list[float]:
    """Return the sums of `values` over all processes."""
    if world_size() == 1:
        return list(values)
    sums = torch.tensor(values, dtype=torch.float64)
    with _control_group() as group:
        dist.all_reduce(sums, group=group)
    return sums.tolist()


def on_first_rank(work: Callable[[], _Value]) -> _Value:
    """Run `work` in one process while the others wait. All get its result, or all raise."""
    if world_size() == 1:
        return work()
    with _control_group() as group:
        outcome: list[Any] = [None, None]
        if rank() == 0:
            try:
                outcome[0] = work()
            except Exception as error:
                outcome[1] = str(error) if isinstance(error, FzError) else f"Rank 0 failed: {error!r}"
                failure = error
        _wait_for_all()
        dist.broadcast_object_list(outcome, src=0, group=group)
    if outcome[1] is not None:
        raise failure if rank() == 0 else FzError(outcome[1])
    return outcome[0]


def _wait_for_all() -> None:
    """Spend a long wait where a signal can end it."""
    if peers.current:
        peers.current.wait_for_all()


@lru_cache(maxsize=1)
def _group_beside(world: Any) -> Any:
    try:
        return dist.new_group(backend="gloo", timeout=_PATIENCE)
    except RuntimeError as error:
        raise peers.LostContact(
            f"The processes of this job cannot connect over Gloo ({error}). "
            "Set GLOO_SOCKET_IFNAME to the network interface that the nodes share."
        ) from error


@contextmanager
def _control_group() -> Iterator[Any]:
    group = _group_beside(dist.group.WORLD)
    try:
        yield group
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise peers.LostContact(
            f"Rank {rank()} lost contact with another process of this job ({cause}). "
            "See that one's log, and run the same command again to resume."
        ) from error
