"""Tell why torch cannot use an NVIDIA GPU that it counts, and keep a job on the CPU away from such a one."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from fz.errors import FzError

_OR_THE_CPU = "or choose the accelerator cpu"
_OLDEST_DRIVER = {"12": 525, "13": 580}  # for each major version of CUDA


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
