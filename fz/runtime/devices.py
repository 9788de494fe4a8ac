"""Fit a run to its machine: the kind of device, its precision, its memory and its peak rate."""

import ctypes
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from fz.errors import FzError
from fz.runtime.child_process import num_cores
from fz.runtime.spinning import spinning_only_when_idle

_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_OR_THE_CPU = "or choose the accelerator cpu"
_OLDEST_DRIVER = {"12": 525, "13": 580}  # for each major version of CUDA
# The first pattern that a device's name matches: TFLOP/s in 16 bits, and in TF32 (float32 where there is none).
_PEAKS = {
    r"H100.*PCIe": (756, 378),
    r"H[12]00.*NVL": (835, 417),
    r"\bG?H[12]00\b": (989, 494),
    r"\bA100\b": (312, 156),
    r"\bL40S\b": (362, 183),
    r"\bL4\b": (121, 60),
    r"\bA40\b": (150, 75),
    r"\bA10\b": (125, 62),
    r"\bT4\b": (65, 8.1),
}
_CGROUPS = Path("/sys/fs/cgroup")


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


def device_variables(accelerator: Any, count: int) -> list[dict[str, str]]:
    """Return, for each of `count` processes, the environment that gives it one GPU or its share of the cores."""
    cores = num_cores()
    threads = {
        name: str(
            min(max(cores // count, 1), int(stated) if (stated := os.environ.get(name, "")).isdecimal() else cores)
        )
        for name in ("OMP_NUM_THREADS", "RAYON_NUM_THREADS")
    }
    if choose_accelerator(accelerator, gpus=()) != "cuda":
        return [threads] * count
    if count > (available := CUDAAccelerator.auto_device_count()):
        raise FzError(f"--devices is {count}, and this process sees {available} GPU(s). Ask for fewer.")
    names = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count)))).split(",")
    return [threads | {"CUDA_VISIBLE_DEVICES": name} for name in names[:count]]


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
    with ExitStack() as stack:
        if accelerator == "cpu":
            stack.enter_context(gpus_hidden())
            stack.enter_context(spinning_only_when_idle())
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


def check_gpus(indices: Sequence[int]) -> None:
    """Refuse GPUs that this build of torch cannot run on. It takes no memory on them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's own remarks are on all GPUs, used or not
            torch.cuda.init()
    except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:
        raise FzError(_failure_to_start(str(error).strip())) from error
    count = torch.cuda.device_count()
    for index in indices:
        if not 0 <= index < count:
            raise FzError(
                f"There is no GPU {index}: this process sees {count}, counted from 0. "
                "Ask for fewer devices, or check CUDA_VISIBLE_DEVICES."
            )
        major, minor = torch.cuda.get_device_capability(index)
        if torch.version.cuda and not _has_code_for(major, minor):
            raise FzError(
                f"GPU {index} ({torch.cuda.get_device_name(index)}) has compute capability {major}.{minor}, and torch "
                f"{torch.__version__} has code for {', '.join(torch.cuda.get_arch_list())} only. Install a build of "
                f"torch for this GPU (that for CUDA 12.6 goes back to 5.0; see pytorch.org), {_OR_THE_CPU}."
            )


def has_bfloat16(indices: Sequence[int]) -> bool:
    """Tell whether all these GPUs compute in bfloat16, which came with Ampere."""
    return all(torch.cuda.get_device_capability(index)[0] >= 8 for index in indices)


@contextmanager
def gpus_hidden() -> Iterator[None]:
    """Make CUDA seem absent, since Lightning and torch's optimizers start it wherever they count a GPU.

    Emptying CUDA_VISIBLE_DEVICES would do too, but the driver reads that once, and a caller may want its GPUs later.
    """
    is_available, torch.cuda.is_available = torch.cuda.is_available, lambda: False
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "CUDA initialization")  # autograd counts the GPUs for itself
            yield
    finally:
        torch.cuda.is_available = is_available


def _failure_to_start(complaint: str) -> str:
    cuda = torch.version.cuda or ""
    oldest_driver = _OLDEST_DRIVER.get(cuda.partition(".")[0])
    if oldest_driver and re.search(r"driver.*(too old|insufficient)", complaint):
        return (
            f"The NVIDIA driver is too old for torch {torch.__version__}, whose CUDA {cuda} needs driver "
            f"{oldest_driver} or later; `nvidia-smi` shows yours. Update the driver, install a build of torch for an "
            f"older CUDA (see pytorch.org), {_OR_THE_CPU}."
        )
    cause = complaint.partition("\n")[0]
    return f"torch counts a GPU but cannot start CUDA ({cause}). Check the driver with `nvidia-smi`, {_OR_THE_CPU}."


def _has_code_for(major: int, minor: int) -> bool:
    """Machine code (sm) runs on later GPUs of its generation, and PTX (compute) on any later GPU."""
    builds = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    for kind, built_major, built_minor in builds:
        is_old_enough = (int(built_major), int(built_minor)) <= (major, minor)
        if is_old_enough and (kind == "compute" or int(built_major) == major):
            return True
    return not builds


def peak_flops_per_second(device: torch.device, precision: str) -> float | None:
    """Return the most that `device` can do at a Lightning precision, or None if that is not known."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else ""
    for pattern, (half, single) in _PEAKS.items():
        if re.search(pattern, name) and "MIG" not in name:
            return 1e12 * (single if precision == "32-true" else half)
    return None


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


def free_memory(device: torch.device, processes_on_node: int) -> float:
    """Return how many further bytes this process can take. Other programs may hold some of a GPU."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(memory_for_each(device, processes_on_node), psutil.virtual_memory().available / processes_on_node)


def _container_limits() -> list[int]:
    """SLURM, Docker and systemd limit memory in the process's control group, or in one above it."""
    limits = []
    with suppress(OSError):
        own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip().lstrip("/")
        for group in (Path(own), *Path(own).parents):
            with suppress(OSError, ValueError):  # no limit reads "max"
                limits.append(int((_CGROUPS / group / "memory.max").read_text()))
    return limits
