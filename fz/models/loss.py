"""The language-model loss, computed a few rows at a time so that all logits are never held at once."""

from typing import Any

import torch

from fz.models.cpu_kernels import onednn_matmul, uses_onednn

_CHUNK_LOGITS_CPU, _CHUNK_LOGITS_GPU = 1 << 22, 1 << 26


def chunked_cross_entropy(hidden: torch.Tensor, weight: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Return the mean cross-entropy of the logits `hidden @ weight.T`. Nothing is shifted here."""
    device = hidden.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
    with torch.autocast(device, enabled=False):
        return _ChunkedCrossEntropy.apply(hidden.flatten(0, -2), weight, targets.flatten(), dtype)


class _ChunkedCrossEntropy(torch.autograd.Function):
    """Takes the gradients in the forward pass, while each chunk's probabilities are at hand."""

    @staticmethod
    def forward(
        ctx: Any, hidden: torch.Tensor, weight: torch.Tensor, targets: torch.Tensor, dtype: torch.dtype
    ) -> torch.Tensor:
        budget = _CHUNK_LOGITS_CPU if hidden.device.type == "cpu" else _CHUNK_LOGITS_GPU
        size = min(max(budget // len(weight), 1), len(hidden))
        hidden_grad, weight_grad = torch.empty_like(hidden), weight.new_zeros(weight.T.shape)
        matrix = weight.to(dtype)
        multiply = onednn_matmul if uses_onednn(hidden.to(dtype)) else torch.mm
        total = hidden.new_zeros((), dtype=torch.float32)
        for rows, wanted, rows_grad in zip(*(t.split(size) for t in (hidden, targets, hidden_grad)), strict=True):
            rows, wanted = rows.to(dtype), wanted[:, None]
            scores = multiply(rows, matrix.T).float()
            picked, highest = scores.gather(1, wanted), scores.amax(1, keepdim=True)
            torch.softmax(scores, 1, out=scores)
            # The largest probability gives the normaliser without underflow, and without a second exp.
            log_probabilities = picked - highest + scores.amax(1, keepdim=True).log()
            total -= log_probabilities.sum()
            errors = scores.scatter_(1, wanted, log_probabilities.expm1()).to(dtype)  # less the truth
            rows_grad.copy_(multiply(errors, matrix))
            weight_grad += multiply(rows.T, errors)
        ctx.save_for_backward(hidden_grad, weight_grad.T.contiguous())
        return total / len(hidden)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None, None]:
        hidden_grad, weight_grad = ctx.saved_tensors
        scale = upstream / len(hidden_grad)
        return hidden_grad * scale, weight_grad * scale, None, None
