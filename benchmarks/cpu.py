"""What this CPU is, and how fast it can multiply matrices."""

import os
import platform

import torch

from benchmarks.harness import seconds
from fz.models.cpu_kernels import onednn_matmul

_FEATURES = ("avx2", "fma3", "avx512_f", "avx512_bf16", "amx_bf16", "neon", "sve", "bf16")
_LIMITS = ("ATEN_CPU_CAPABILITY", "ONEDNN_MAX_CPU_ISA", "MKL_ENABLE_INSTRUCTIONS")


def describe() -> str:
    """Return the CPU's name and vector features, with any variable that limits their use."""
    found = torch.cpu.get_capabilities()
    features = ", ".join(name for name in _FEATURES if found.get(name)) or "no known vector features"
    limits = "".join(f"; {name}={os.environ[name]}" for name in _LIMITS if name in os.environ)
    return f"{found.get('cpu_name') or platform.machine()}: {features}; {torch.get_num_threads()} threads{limits}"


def matmul_gflops() -> float:
    """Return the best float32 rate of any of torch's libraries, on large products into memory that is in use."""
    left, right, output = torch.randn(2048, 2048), torch.randn(2048, 2048), torch.zeros(2048, 2048)
    products = [lambda: torch.mm(left, right, out=output), lambda: torch.mm(left, right.T, out=output)]
    if torch.backends.mkldnn.is_available():
        products.append(lambda: onednn_matmul(left, right.T))
    return 2 * 2048**3 / 1e9 / min(seconds(product) for product in products for _ in range(4))
