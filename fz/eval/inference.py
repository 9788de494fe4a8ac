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
    was_training, precision = model.training, torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    model.eval()
    try:
        with torch.no_grad(), torch.autocast(model.device.type, enabled=False):
            yield
    finally:
        model.train(was_training)
        torch.set_float32_matmul_precision(precision)
