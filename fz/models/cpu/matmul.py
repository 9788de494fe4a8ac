"""Float32 matrix products through oneDNN, on the CPUs where that is the faster of torch's two libraries.

torch multiplies float32 with MKL, which leaves AVX-512 unused on AMD processors. oneDNN uses it.
"""

from functools import cache
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

_FEWEST_ROWS = 4  # below this, memory speed decides, and oneDNN's set-up is not worth it


@cache
def _prefers_onednn() -> bool:
    cpu = torch.cpu.get_capabilities()
    suits = "AMD" in cpu.get("cpu_name", "") and cpu.get("avx512_f", False)
    return suits and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def uses_onednn(rows: torch.Tensor) -> bool:
    """Tell whether products with `rows` on the left should go through `onednn_matmul`."""
    plain = rows.device.type == "cpu" and rows.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return plain and rows.numel() >= _FEWEST_ROWS * rows.shape[-1] and _prefers_onednn()


def onednn_matmul(left: torch.Tensor, right: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """Return `left @ right + bias`, with no gradient. `right` may be a transposed view at no cost."""
    return torch.ops.mkldnn._linear_pointwise(left, right.T, bias, "none", [], "")


def outer_sum(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Return `left.T @ right`. oneDNN copies a transposed left side, so the narrower one goes there."""
    return onednn_matmul(left.T, right) if left.shape[1] <= right.shape[1] else onednn_matmul(right.T, left).T


class _Affine(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        ctx.save_for_backward(rows, weight)
        return onednn_matmul(rows, weight, bias)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor | None]:
        rows, weight = ctx.saved_tensors
        flat = upstream.flatten(0, -2).contiguous()
        bias_grad = flat.sum(0) if ctx.needs_input_grad[2] else None
        return onednn_matmul(flat, weight.T).view_as(rows), outer_sum(rows.flatten(0, -2), flat), bias_grad


class _FastConv1D(Conv1D):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return _Affine.apply(x, self.weight, self.bias) if uses_onednn(x) else super().forward(x)


class _FastLinear(torch.nn.Linear):
    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return _Affine.apply(input, self.weight.T, self.bias) if uses_onednn(input) else super().forward(input)


def speed_up_linear_layers(model: torch.nn.Module) -> None:
    """Let the model's linear layers choose their library. Their weights, and the names of those, stay."""
    faster: dict[type, type] = {Conv1D: _FastConv1D, torch.nn.Linear: _FastLinear}
    for module in model.modules():
        module.__class__ = faster.get(type(module), type(module))
