"""What scoring and generating both need of a `transformers` causal model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_LONGEST_CONTEXT = 4096


def context_length(model: Any) -> int:
    """Return how many tokens fz gives `model` at once: its whole context, up to 4,096."""
    stated = getattr(model.config.get_text_config(), "max_position_embeddings", None)
    return min(stated or _LONGEST_CONTEXT, _LONGEST_CONTEXT)


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Run `model` without dropout, gradients or mixed precision, and then leave it as it was."""
    was_training = model.training
    model.eval()
    try:
        with torch.no_grad(), torch.autocast(model.device.type, enabled=False):
            yield
    finally:
        model.train(was_training)
