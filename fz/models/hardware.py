"""Fit a run to its machine: devices, precision, strategy and the joining of processes."""

import ctypes
import os
import platform
import sys
from contextlib import suppress
from typing import Any

import torch
from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from fz.errors import FzError

_PRECISIONS = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_STARTED_BY_FZ = "FZ_STARTED_BY"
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


def placement(trainer: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer arguments that say where to run. A launcher's layout fills in what is not set."""
    strategy, devices, num_nodes = trainer["strategy"], trainer["devices"], trainer["num_nodes"]
    if strategy not in ("auto", "ddp"):
        name = strategy if isinstance(strategy, str) else type(strategy).__name__
        raise FzError(f"fz does not support the strategy {name!r}. Use trainer.strategy auto or ddp.")
    accelerator = choose_accelerator(trainer["accelerator"])
    environment, processes, per_node = _launcher()
    if environment:
        devices = per_node if devices == "auto" else devices
        num_nodes = processes // per_node if num_nodes == 1 else num_nodes
    count = _count_devices(accelerator, devices)
    if environment and count * num_nodes != processes:
        raise FzError(
            f"The launcher started {processes} process(es), but trainer.devices × trainer.num_nodes is "
            f"{count} × {num_nodes}. Start one process for each device, or leave both settings out."
        )
    if strategy == "ddp" or count * num_nodes > 1:
        if accelerator == "mps":
            raise FzError("Apple's GPU cannot train in several processes. Add --trainer.accelerator cpu.")
        strategy = DDPStrategy(gradient_as_bucket_view=True)
    plugins = [environment] if environment else []
    return {
        "accelerator": accelerator,
        "devices": devices,
        "num_nodes": num_nodes,
        "strategy": strategy,
        "plugins": plugins,
    }


def join_processes(strategy: Any) -> None:
    """Start the other processes, unless a launcher has, and connect them all before any work begins."""
    if strategy.launcher:
        os.environ.setdefault(_STARTED_BY_FZ, str(os.getpid()))
        strategy.launcher.launch(strategy.setup_environment)


def inference_device(accelerator: str, devices: int = 1) -> torch.device:
    """Return this process's device for evaluation, after starting and joining the others if there are several."""
    tune_process()
    where = placement(
        {"accelerator": accelerator, "devices": devices if devices > 1 else "auto", "num_nodes": 1, "strategy": "auto"}
    )
    if devices == 1 and not where["plugins"]:
        return torch.device(where["accelerator"])
    try:
        trainer = Trainer(**where, barebones=True)
    except MisconfigurationException as error:
        raise FzError(f"Cannot use {devices} devices: {error}") from error
    join_processes(trainer.strategy)
    return trainer.strategy.root_device


def reports_through_parent() -> bool:
    """Tell whether fz started this process, so that its parent gives the message and the exit status."""
    return os.environ.get(_STARTED_BY_FZ) == str(os.getppid())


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


def _launcher() -> tuple[Any, int, int]:
    """Return the launcher's Lightning environment, its processes, and those on each node."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment(), int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
    if SLURMEnvironment.detect():
        processes = int(os.environ["SLURM_NTASKS"])
        return (SLURMEnvironment(auto_requeue=False), processes, processes // int(os.environ.get("SLURM_NNODES", 1)))
    return None, 1, 1


def _count_devices(accelerator: str, devices: Any) -> int:
    if isinstance(devices, list):
        return len(devices)
    if str(devices) in ("auto", "-1"):
        return CUDAAccelerator.auto_device_count() if accelerator == "cuda" else 1
    if "," in str(devices):
        return len(list(filter(None, devices.split(","))))
    if not str(devices).isdecimal() or not int(devices):
        raise FzError(f"devices must be auto, a number from 1 or a list of GPUs, not {devices!r}.")
    return int(devices)
