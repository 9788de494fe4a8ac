"""Choose how many windows go through the model at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from fz.models.architectures import blocks_of
from fz.models.sharding import own_part
from fz.runtime import ranks

_TOKENS_CPU, _TOKENS_GPU = 2048, 8192
_USABLE_MEMORY = 0.7  # the rest is for the backward pass's own tensors, the logits and fragments
_FURTHER_COPIES = 4  # of the weights: gradients, two moments and what the optimizer makes in a step
_RECOMPUTED = 1.5  # a layer that is computed again, with the gradients of its tensors

Loss = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


def default_micro_batch_size(num_windows: int, length: int, device: torch.device) -> int:
    """Return the most windows of `length` tokens that suit `device` at once and divide `num_windows`."""
    return _divisor(num_windows, (_TOKENS_GPU if device.type == "cuda" else _TOKENS_CPU) // length)


def largest_micro_batch_size(model: Any, loss: Loss, inputs: torch.Tensor, free_bytes: float) -> int:
    """Return how many of the windows `inputs` fit in each process, going by what one keeps for the backward pass."""
    one, two = (bytes_kept(model, loss, inputs[:1].expand(count, -1)) for count in (1, 2))
    room = _USABLE_MEMORY * free_bytes - _FURTHER_COPIES * _weight_bytes(model)
    return _divisor(len(inputs), min(ranks.gather(int((room - one) // max(two - one, 1)) + 1)))


def halved_until_it_fits(model: Any, loss: Loss, inputs: torch.Tensor, size: int) -> int:
    """Try both passes, beside the room that the optimizer will take. They must not wait for another process."""
    while size > 1:
        with suppress(torch.OutOfMemoryError):
            moments = torch.empty(2 * _weight_bytes(model), dtype=torch.uint8, device=inputs.device)
            loss(inputs[:size], inputs[:size]).backward()
            del moments
            break
        moments, size = torch.empty(0), _divisor(len(inputs), size // 2)
        model.zero_grad()
    return min(ranks.gather(size))


def bytes_kept(model: Any, loss: Loss, ids: torch.Tensor) -> float:
    """Return the most that the passes over some windows hold of their tensors."""

    def saved() -> int:
        with counting_saved() as sizes:
            loss(ids, ids)
        return sum(sizes.values())

    kept = saved()
    for block in (block for block in blocks_of(model)[-1:] if block.gradient_checkpointing):
        block.gradient_checkpointing = False
        try:
            return kept + _RECOMPUTED * (saved() - kept)
        finally:
            block.gradient_checkpointing = True
    return kept


@contextmanager
def counting_saved(skips: Callable[[torch.Tensor], bool] = lambda _: False) -> Iterator[dict[int, int]]:
    """Yield the size of each storage that is saved for a backward pass, apart from the weights."""
    sizes = {}

    def count(tensor: torch.Tensor) -> torch.Tensor:
        if not isinstance(tensor if tensor._base is None else tensor._base, torch.nn.Parameter) and not skips(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        yield sizes


def _weight_bytes(model: Any) -> int:
    return sum(own_part(parameter).nbytes for parameter in model.parameters())


def _divisor(number: int, limit: int) -> int:
    return max(size for size in range(1, min(max(limit, 1), number) + 1) if number % size == 0)
