"""Cheaper dropout on a CPU, where torch draws one number at a time and has no fused attention with dropout.

On any other device these fall through to torch's own kernels.
"""

from typing import Any

import numpy as np
import torch
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

ATTENTION = "fz_sdpa"
_LEVELS = 1 << 16  # the rate is rounded to a multiple of 1/65,536
_QUERY_BLOCK = 64


@torch.compiler.disable  # so that a compiled step draws the masks of a plain one
def keep_mask(like: torch.Tensor, rate: float) -> tuple[torch.Tensor, float]:
    """Return ones and zeros in the shape of `like`, and the scale that keeps the mean. Follows torch's seed."""
    threshold = min(round(rate * _LEVELS), _LEVELS - 1)
    bits = np.random.SFC64(int(torch.randint(1 << 62, ()))).random_raw((like.numel() + 3) // 4)
    kept = (bits.view(np.uint16)[: like.numel()] >= threshold).view(np.uint8)
    return torch.from_numpy(kept).view(like.shape).to(like.dtype), _LEVELS / (_LEVELS - threshold)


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


AttentionInterface.register(ATTENTION, _attention)
AttentionMaskInterface.register(ATTENTION, sdpa_mask)


def speed_up_dropout(model: Any) -> None:
    """Give a GPT-2 or a Qwen3 this module's dropout and attention."""
    model.set_attn_implementation(ATTENTION)
    for name, module in list(model.named_modules()):
        if isinstance(module, torch.nn.Dropout):
            model.set_submodule(name, Dropout(module.p))
