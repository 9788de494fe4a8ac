"""Name the software and the devices of a process, and find out how much memory it may take."""

import os
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import torch

from fz import __version__

_CGROUPS = Path("/sys/fs/cgroup")


def versions() -> str:
    """Return the versions that a report of a fault needs."""
    torch_name = f"torch {torch.__version__}" + (f" for CUDA {torch.version.cuda}" if torch.version.cuda else "")
    libraries = [f"{name} {version(name)}" for name in ("lightning", "transformers")]
    return ", ".join([f"fz {__version__}", f"Python {platform.python_version()}", torch_name, *libraries])


def device_name(device: torch.device) -> str:
    """Return the kind of a device, and its make."""
    if device.type == "cuda":
        return f"cuda ({torch.cuda.get_device_name(device)})"
    make, threads = torch.cpu.get_capabilities().get("cpu_name") or platform.machine(), torch.get_num_threads()
    return f"cpu ({make}, {threads} thread{'s' * (threads > 1)})" if device.type == "cpu" else f"{device.type} ({make})"


def memory_for_each(device: torch.device, processes_on_node: int) -> float:
    """Return the bytes of a GPU, or else a process's share of the memory that its job may use on this node."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_container_limits()]
    return min(limits) / processes_on_node


def _container_limits() -> list[int]:
    """SLURM, Docker and systemd limit memory in the process's control group, or in one above it."""
    limits = []
    with suppress(OSError):
        own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip().lstrip("/")
        for group in (Path(own), *Path(own).parents):
            with suppress(OSError, ValueError):  # no limit reads "max"
                limits.append(int((_CGROUPS / group / "memory.max").read_text()))
    return limits
