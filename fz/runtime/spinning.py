"""Keep torch's threads from spinning while other processes want their cores.

A thread of GNU OpenMP that waits for its team spins for a while. On an idle machine that saves a tenth of the time.
Beside a busy process it holds the core that its peer needs, and training runs at a quarter of its speed. The spin count
is fixed when the library loads, but its manual gives one way to lower it later: it hardly spins while it has more
threads than there are CPUs. So under load a second team is kept asleep. That changes no result.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import psutil
import torch

_LOOK_SECONDS = 0.25
_CROWDED_CORES = 0.25  # that other processes take, beyond those that torch leaves free
_PARALLEL_SIZE = 1 << 20


@contextmanager
def spinning_only_when_idle() -> Iterator[None]:
    """Watch the load for the length of a `with`."""
    with ExitStack() as stack:
        if torch.get_num_threads() > 1 and hasattr(os, "sched_getaffinity"):
            stack.enter_context(_in_a_thread(_watch))
        yield


def _watch(stop: threading.Event) -> None:
    cpus = os.sched_getaffinity(0)
    spare, then, was_crowded = len(cpus) - torch.get_num_threads(), _clocks(cpus), False
    with ExitStack() as team:
        while not stop.wait(_LOOK_SECONDS):
            now = _clocks(cpus)
            is_crowded = (now[1] - then[1]) / (now[0] - then[0]) > max(spare, 0) + _CROWDED_CORES
            if is_crowded and not was_crowded:
                team.enter_context(_in_a_thread(_keep_a_team))
            elif not is_crowded:
                team.close()
            then, was_crowded = now, is_crowded


def _clocks(cpus: set[int]) -> tuple[float, float]:
    """Return the time, and the seconds that other processes have spent on `cpus`."""
    used = sum(own.user + own.nice + own.system for cpu, own in enumerate(psutil.cpu_times(True)) if cpu in cpus)
    return time.monotonic(), used - time.process_time()


def _keep_a_team(stop: threading.Event) -> None:
    torch.ones(_PARALLEL_SIZE).add_(1)
    stop.wait()


@contextmanager
def _in_a_thread(work: Callable[[threading.Event], None]) -> Iterator[None]:
    stop = threading.Event()
    thread = threading.Thread(target=work, args=[stop], daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
