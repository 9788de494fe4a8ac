"""Fit a run to its machine: the kind of device, the precision and the memory allocator."""

import ctypes
import platform
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from fz.errors import FzError
from fz.machine.gpus import check_gpus, gpus_hidden, has_bfloat16

_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def choose_accelerator(stated: Any, gpus: Sequence[int] = (0,)) -> str:
    """Return `cuda`, `mps` or `cpu`. For `cuda`, the `gpus` must be usable."""
    if stated == "cpu":
        return "cpu"
    available = {"cuda": CUDAAccelerator.is_available(), "mps": MPSAccelerator.is_available(), "cpu": True}
    wanted = {"auto": list(available), "gpu": ["cuda", "mps"]}.get(str(stated), [stated])
    chosen = next((name for name in wanted if isinstance(name, str) and available.get(name)), None)
    if chosen == "cuda":
        check_gpus(gpus)
    if chosen:
        return chosen
    usable = ", ".join(name for name, present in available.items() if present)
    cause = f": {_why_no_gpu()}" if "cuda" in wanted else ""
    raise FzError(
        f"The accelerator {stated!r} is not available to fz on this machine{cause}. Choose from: auto, {usable}."
    )


def _why_no_gpu() -> str:
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is built without CUDA (pytorch.org has builds with it)"
    return "torch sees no GPU (check `nvidia-smi`, CUDA_VISIBLE_DEVICES and, under SLURM, --gpus-per-node)"


def normalize_precision(stated: Any) -> str | None:
    """Return Lightning's full name for a precision that fz supports, or None if none is stated."""
    name = _PRECISIONS.get(str(stated), stated)
    if name is not None and name not in _PRECISIONS.values():
        raise FzError(
            f"fz does not support trainer.precision {stated}. Choose from: {', '.join(_PRECISIONS.values())}."
        )
    return name


def default_precision(accelerator: str, gpus: Sequence[int] = (0,)) -> str:
    """Return bfloat16 on GPUs that have it, float16 on older ones, and float32 elsewhere."""
    if accelerator != "cuda":
        return "32-true"
    return "bf16-mixed" if has_bfloat16(gpus) else "16-mixed"


def choose_precision(stated: Any, accelerator: str, gpus: Sequence[int]) -> str:
    """Return the precision to train in. Lightning has no float16 for a CPU."""
    precision = normalize_precision(stated) or default_precision(accelerator, gpus)
    return "bf16-mixed" if (accelerator, precision) == ("cpu", "16-mixed") else precision


def precision_warning(stated: Any, device: torch.device) -> str:
    """Return what is wrong with training on `device` in the stated precision, or nothing."""
    precision, remarks = normalize_precision(stated), []
    if device.type == "cpu" and precision == "16-mixed":
        remarks.append("On a CPU, trainer.precision 16-mixed runs as bf16-mixed.")
    if device.type == "cpu" and precision in ("16-mixed", "bf16-mixed") and not _cpu_has_bfloat16():
        remarks.append(
            "This CPU has no bfloat16 instructions, so training will be many times slower than in float32. "
            "Use --trainer.precision 32-true."
        )
    if device.type == "cuda" and precision == "bf16-mixed" and not has_bfloat16([device.index]):
        remarks.append("This GPU only emulates bfloat16, which is slow. Use --trainer.precision 16-mixed.")
    return " ".join(["Warning:", *remarks]) if remarks else ""


def _cpu_has_bfloat16() -> bool:
    capabilities = torch.cpu.get_capabilities()
    return any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))


@contextmanager
def training_on(accelerator: str) -> Iterator[None]:
    """Set the process up for training. CUDA gets TF32, unless the caller has asked torch for full float32."""
    tune_process()
    if accelerator == "cuda":
        # Lightning reads torch's older setting, which raises unless it agrees with the newer ones. This sets all.
        wants_full_float32 = torch.backends.cuda.matmul.fp32_precision == "ieee"
        torch.set_float32_matmul_precision("highest" if wants_full_float32 else "high")
    with gpus_hidden() if accelerator == "cpu" else nullcontext():
        yield


def tune_process() -> None:
    """Keep glibc from returning each large tensor's memory only to fault it in again."""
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
