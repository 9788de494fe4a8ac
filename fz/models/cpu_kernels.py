"""Faster kernels for training on a CPU. Each gives what torch's own would, and steps aside on other devices.

On any other device these fall through to torch's own kernels.

torch multiplies float32 with MKL, which leaves AVX-512 unused on AMD processors. oneDNN uses it.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import causal_mask_function, sdpa_mask
from transformers.pytorch_utils import Conv1D

ATTENTION = "fz_sdpa"
_LEVELS = 1 << 16  # the rate is rounded to a multiple of 1/65,536
_QUERY_BLOCK = 64
# 0.5 * (1 + tanh(u)) is sigmoid(2u), and 2u is _LINEAR * x + _CUBIC * x**3.
_LINEAR = 2 * math.sqrt(2 / math.pi)
_CUBIC = _LINEAR * 0.044715
_VALUES_PER_THREAD = 1 << 15  # in one pass, so that the passes stay in the cache
_FEWEST_ROWS = 4  # below this, memory speed decides, and oneDNN's set-up is not worth it


def keep_mask(like: torch.Tensor, rate: float) -> tuple[torch.Tensor, float]:
    """Return ones and zeros in the shape of `like`, and the scale that keeps the mean. Follows torch's seed."""
    threshold = min(round(rate * _LEVELS), _LEVELS - 1)
    return _draw_mask(like.detach(), threshold), _LEVELS / (_LEVELS - threshold)


# As an operator of torch it stays inside a compiled step, which then draws the masks of a plain one.
@torch.library.custom_op("fz::draw_mask", mutates_args=(), tags=(torch.Tag.nondeterministic_seeded,))
def _draw_mask(like: torch.Tensor, threshold: int) -> torch.Tensor:
    bits = np.random.SFC64(int(torch.randint(1 << 62, ()))).random_raw((like.numel() + 3) // 4)
    kept = (bits.view(np.uint16)[: like.numel()] >= threshold).view(np.uint8)
    return torch.from_numpy(kept).view(like.shape).to(like.dtype)


_draw_mask.register_fake(lambda like, threshold: like.new_empty(like.shape))


class Dropout(torch.nn.Dropout):
    """`torch.nn.Dropout` with a mask that is drawn in bulk."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if not (self.training and self.p and input.device.type == "cpu"):
            return super().forward(input)
        mask, scale = keep_mask(input, self.p)
        return input * mask * scale if mask.dtype != torch.float32 else input * mask.mul_(scale)


def causal_attention(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, *, rate: float, scaling: float
) -> torch.Tensor:
    """Return causal attention with dropout, for [batch, heads, tokens, width].

    Each block of queries meets only the keys up to its end, which skips nearly half of the work.
    """
    flat = [tensor.to(value.dtype).flatten(0, 1) for tensor in (query, key, value)]
    with torch.autocast("cpu", enabled=False):
        return _CausalAttention.apply(*flat, rate, scaling).view(query.shape)


class _CausalAttention(torch.autograd.Function):
    """Adds each block's gradients in place, where autograd would pad each to the full length first."""

    @staticmethod
    def forward(
        ctx: Any, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, rate: float, scaling: float
    ) -> torch.Tensor:
        length = query.shape[1]
        future = query.new_full((length, length), -torch.inf).triu(1)
        output, saved = torch.empty_like(query), []
        for rows, past in _blocks(length):
            weights = torch.baddbmm(future[rows, past], query[:, rows], key[:, past].mT, alpha=scaling).softmax(-1)
            mask, ctx.scale = keep_mask(weights, rate)
            kept = mask.mul_(weights)
            torch.mul(torch.bmm(kept, value[:, past]), ctx.scale, out=output[:, rows])
            saved += [weights, kept]
        ctx.scaling = scaling
        ctx.save_for_backward(query, key, value, *saved)
        return output

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, None, None]:
        query, key, value, *saved = ctx.saved_tensors
        upstream = upstream * ctx.scale
        query_grad, key_grad, value_grad = torch.empty_like(query), torch.zeros_like(key), torch.zeros_like(value)
        for (rows, past), weights, kept in zip(_blocks(query.shape[1]), saved[::2], saved[1::2], strict=True):
            value_grad[:, past] += torch.bmm(kept.mT, upstream[:, rows])
            weighted = torch.bmm(upstream[:, rows], value[:, past].mT).mul_(kept)
            score_grad = weighted.addcmul_(weights, weighted.sum(-1, keepdim=True), value=-1)  # through the softmax
            torch.mul(torch.bmm(score_grad, key[:, past]), ctx.scaling, out=query_grad[:, rows])
            key_grad[:, past].add_(torch.bmm(score_grad.mT, query[:, rows]), alpha=ctx.scaling)
        return query_grad, key_grad, value_grad, None, None


def _blocks(length: int) -> list[tuple[slice, slice]]:
    """Return each block of queries, with the keys that it can see."""
    starts = range(0, length, _QUERY_BLOCK)
    return [(slice(start, start + _QUERY_BLOCK), slice(start + _QUERY_BLOCK)) for start in starts]


def _attention(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: torch.Tensor | None,
    dropout: float,
    scaling: float,
    **options: Any,
) -> tuple[torch.Tensor, None]:
    if dropout and query.device.type == "cpu" and attention_mask is None and query.shape == key.shape:
        return causal_attention(query, key, value, rate=dropout, scaling=scaling).transpose(1, 2), None
    return sdpa_attention_forward(
        module, query, key, value, attention_mask, dropout=dropout, scaling=scaling, **options
    )


def _mask(**options: Any) -> torch.Tensor | None:
    """Whole rows need no mask. While it compiles, `transformers` may make one, which rules out the flash kernel."""
    is_causal = options["mask_function"] is causal_mask_function and options.get("attention_mask") is None
    return None if is_causal and options["q_length"] == options["kv_length"] else sdpa_mask(**options)


AttentionInterface.register(ATTENTION, _attention)
AttentionMaskInterface.register(ATTENTION, _mask)


def speed_up_dropout(model: Any) -> None:
    """Give a GPT-2 or a Qwen3 this module's dropout and attention."""
    model.set_attn_implementation(ATTENTION)
    for name, module in list(model.named_modules()):
        if isinstance(module, torch.nn.Dropout):
            model.set_submodule(name, Dropout(module.p))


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


@cache
def _prefers_onednn() -> bool:
    cpu = torch.cpu.get_capabilities()
    suits = "AMD" in cpu.get("cpu_name", "") and cpu.get("avx512_f", False)
    return suits and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def uses_onednn(rows: torch.Tensor) -> bool:
    """Tell whether products with `rows` on the left should go through `onednn_matmul`."""
    plain = rows.device.type == "cpu" and rows.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    plain = plain and type(rows) is torch.Tensor  # a compiler traces with tensors of its own kind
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
