"""GPT-2's GELU through a sigmoid, which on a CPU is several times as fast as the tanh in torch's kernel."""

import math
from typing import Any

import torch
import torch.nn.functional as F

# 0.5 * (1 + tanh(u)) is sigmoid(2u), and 2u is _LINEAR * x + _CUBIC * x**3.
_LINEAR = 2 * math.sqrt(2 / math.pi)
_CUBIC = _LINEAR * 0.044715
_VALUES_PER_THREAD = 1 << 15  # in one pass, so that the passes stay in the cache


class Gelu(torch.nn.Module):
    """The tanh approximation of GELU."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if input.device.type == "cpu" and input.dtype == torch.float32 and input.requires_grad:
            return _Gelu.apply(input.contiguous())
        return F.gelu(input, approximate="tanh")


class _Gelu(torch.autograd.Function):
    """Saves the slope in place of the input, since the sigmoid is at hand."""

    @staticmethod
    def forward(ctx: Any, input: torch.Tensor) -> torch.Tensor:
        output, slope = torch.empty_like(input), torch.empty_like(input)
        linear, size = torch.tensor(_LINEAR), _VALUES_PER_THREAD * torch.get_num_threads()
        for x, y, dy in zip(*(tensor.view(-1).split(size) for tensor in (input, output, slope)), strict=True):
            gate = torch.addcmul(linear, x, x, value=_CUBIC).mul_(x).sigmoid_()
            torch.mul(x, gate, out=y)
            inner_slope = torch.addcmul(linear, x, x, value=3 * _CUBIC)
            # gate + x * gate * (1 - gate) * inner_slope
            torch.addcmul(gate, torch.addcmul(y, y, gate, value=-1), inner_slope, out=dy)
        ctx.save_for_backward(slope)
        return output

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> torch.Tensor:
        return upstream * ctx.saved_tensors[0]


def speed_up_gelu(model: Any) -> None:
    """Give a GPT-2 this module's GELU."""
    if model.config.model_type == "gpt2" and model.config.activation_function == "gelu_pytorch_tanh":
        for block in model.transformer.h:
            block.mlp.act = Gelu()
