"""Share a model's weights out among the processes with FSDP2, and move tensors between that form and the whole one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

from fz.models.architectures import blocks_of
from fz.runtime import ranks


def shard(module: torch.nn.Module, mesh: DeviceMesh, *, in_bfloat16: bool) -> None:
    """Make those weights of `module` that are still whole one unit, which is gathered only while it computes.

    Under autocast it must be gathered `in_bfloat16`, or a cast copy of each matrix would wait for the backward pass.
    """
    if not isinstance(module, FSDPModule):
        policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32) if in_bfloat16 else MixedPrecisionPolicy()
        fully_shard(module, mesh=mesh, mp_policy=policy)


def own_part(tensor: torch.Tensor) -> torch.Tensor:
    """Return what this process holds of a tensor."""
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def whole(tensor: torch.Tensor) -> torch.Tensor:
    """Return all of a tensor. Every process must call this."""
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def sharded_like(parameter: Any, tensor: torch.Tensor, holder: int | None = None) -> torch.Tensor:
    """Return a copy of `tensor`, shared out as `parameter` is. Unless one process is its `holder`, all have it."""
    if not isinstance(parameter, DTensor) or tensor.shape != parameter.shape:
        return tensor.clone()
    return distribute_tensor(tensor, parameter.device_mesh, parameter.placements, src_data_rank=holder).clone()


@contextmanager
def in_step(model: Any) -> Iterator[None]:
    """Let the processes run a sharded model unequally often: one that is done runs it idly while any other is not."""
    with ExitStack() as hooks:
        for block in blocks_of(model)[:1]:
            hooks.enter_context(block.register_forward_pre_hook(lambda *_: ranks.total([1]) and None, prepend=True))
        yield
    while ranks.total([0])[0]:
        model.base_model(input_ids=torch.zeros(1, 1, dtype=torch.int64, device=model.device), use_cache=False)
