"""What scoring and generating both need of a `transformers` causal model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_LONGEST_CONTEXT = 4096


def context_length(model: Any) -> int:
    """Return how many tokens fz gives `model` at once: its whole context, up to 4,096."""
    config = model.config.get_text_config()
    stated = getattr(config, "max_position_embeddings", None) or getattr(config, "max_seq_len", None)
    return min(stated or _LONGEST_CONTEXT, _LONGEST_CONTEXT)


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Run `model` without dropout, gradients, mixed precision or TF32, and then leave it as it was."""
    was_training = model.training
    model.eval()
    try:
        with _full_float32(), torch.no_grad(), torch.autocast(model.device.type, enabled=False):
            yield
    finally:
        model.train(was_training)


@contextmanager
def _full_float32() -> Iterator[None]:
    """Torch has an older and a newer setting for this, and refuses to read the older while they disagree."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    newer = [backend.fp32_precision for backend in backends]
    for backend in backends:
        backend.fp32_precision = "ieee"
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(backends, newer, strict=True):
            backend.fp32_precision = "none"  # it follows the general setting again, if that is where it came from
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision
