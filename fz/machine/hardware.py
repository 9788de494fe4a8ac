"""Fit a run to its machine: the kind of device, the precision and the memory allocator."""

import ctypes
import platform
import sys
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from fz.errors import FzError

_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def choose_accelerator(stated: Any) -> str:
    """Return `cuda`, `mps` or `cpu`."""
    available = {"cuda": CUDAAccelerator.is_available(), "mps": MPSAccelerator.is_available(), "cpu": True}
    wanted = {"auto": list(available), "gpu": ["cuda", "mps"]}.get(str(stated), [stated])
    if chosen := next((name for name in wanted if isinstance(name, str) and available.get(name)), None):
        return chosen
    usable = ", ".join(name for name, present in available.items() if present)
    raise FzError(f"The accelerator {stated!r} is not available to fz on this machine. Choose from: auto, {usable}.")


def normalize_precision(stated: Any) -> str | None:
    """Return Lightning's full name for a precision that fz supports, or None if none is stated."""
    name = _PRECISIONS.get(str(stated), stated)
    if name is not None and name not in _PRECISIONS.values():
        raise FzError(
            f"fz does not support trainer.precision {stated}. Choose from: {', '.join(_PRECISIONS.values())}."
        )
    return name


def default_precision(accelerator: str) -> str:
    """Return bfloat16 on a GPU that has it, float16 on an older one, and float32 elsewhere."""
    if accelerator != "cuda":
        return "32-true"
    return "bf16-mixed" if torch.cuda.get_device_capability(0)[0] >= 8 else "16-mixed"


def tune_process() -> None:
    """Turn on TF32, and keep glibc from returning each large tensor's memory only to fault it in again."""
    if torch.cuda.is_available():
        torch.set_float32_matmul_precision("high")
    if platform.libc_ver()[0] == "glibc":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, (1 << 31) - 1)


def peak_memory_mb(device: torch.device) -> float:
    """Return the most memory that this process has held: on its GPU, or else resident."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
