"""The peak rates of common GPUs, from NVIDIA's data sheets, without sparsity."""

import re

import torch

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


def peak_flops_per_second(device: torch.device, precision: str) -> float | None:
    """Return the most that `device` can do at a Lightning precision, or None if that is not known."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else ""
    for pattern, (half, single) in _PEAKS.items():
        if re.search(pattern, name) and "MIG" not in name:
            return 1e12 * (single if precision == "32-true" else half)
    return None
