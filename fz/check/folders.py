"""Try the places that a run writes to, and leave nothing in them."""

import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from fz import ranks
from fz.errors import FzError
from fz.locking import Lock
from fz.quantities import size


class Destination(NamedTuple):
    """A folder that a run writes, which need not exist yet, and the setting that moves it."""

    name: str
    path: Path
    setting: str

    @property
    def existing(self) -> Path:
        """The folder, or the nearest thing above it that exists."""
        return next(place for place in (self.path, *self.path.absolute().parents) if os.path.lexists(place))


@contextmanager
def scratch_in(destination: Destination) -> Iterator[Path]:
    """Yield a path on the destination's file system, the same in every process, and remove what is put there."""
    scratch = ranks.on_first_rank(lambda: destination.existing.absolute() / f".fz-check-{secrets.token_hex(4)}")
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def try_locks(destination: Destination, scratch: Path) -> bool:
    """Refuse a place that cannot be written or locked, and return whether all processes share it."""
    first, second = (Lock(scratch / "lock", destination.name) for _ in range(2))
    try:
        ranks.on_first_rank(lambda: _take(first, destination))
        is_shared = all(ranks.gather(scratch.exists()))
        problem = ""
        try:
            if is_shared and _take(second, destination):
                problem = (
                    f"Locks do not hold in {destination.existing}, so two jobs could write the same files. "
                    f"Choose another place with {destination.setting}."
                )
        except FzError as error:
            problem = str(error)
        if problem := max(ranks.gather(problem)):
            raise FzError(problem)
    finally:
        second.release()
        first.release()
    return is_shared


def _take(lock: Lock, destination: Destination) -> bool:
    try:
        return lock.acquire(wait=False)
    except OSError as error:
        raise FzError(
            f"Cannot write {destination.name} {destination.path}: {error.strerror or error}. "
            f"Make it writable, or choose another place with {destination.setting}."
        ) from error


def free_bytes(destination: Destination) -> int:
    """Return the free space on the destination's file system. A quota may allow less."""
    return shutil.disk_usage(destination.existing).free


def check_space(needs: Mapping[Destination, float]) -> None:
    """Refuse if the bytes that go to one file system do not fit there together."""
    by_file_system = defaultdict(list)
    for destination, needed in needs.items():
        if needed:
            by_file_system[destination.existing.stat().st_dev].append(destination)
    for sharing in by_file_system.values():
        needed, free = sum(needs[destination] for destination in sharing), free_bytes(sharing[0])
        if needed > free:
            names = " and ".join(destination.name for destination in sharing)
            settings = " or ".join(destination.setting for destination in sharing)
            raise FzError(
                f"Too little disk space: about {size(needed)} will go to {names}, but {sharing[0].existing} has "
                f"{size(free)} free. Free some space, or choose another place with {settings}."
            )
