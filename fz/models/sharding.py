"""Share a model's weights out among the processes with FSDP2, and move tensors between that form and the whole one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

from fz.models.architectures import blocks_of
from fz.runtime import ranks


def shard(module: torch.nn.Module, mesh: DeviceMesh) -> None:
    """Make those weights of `module` that are still whole one unit, which is gathered only while it computes."""
    if not isinstance(module, FSDPModule):
        fully_shard(module, mesh=mesh)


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
    with model.base_model.register_forward_pre_hook(lambda *_: ranks.total([1]) and None):
        yield
    while ranks.total([0])[0]:
        model.base_model(input_ids=torch.zeros(1, 1, dtype=torch.int64, device=model.device), use_cache=False)


def gather_for_good(root: Any) -> None:
    """Give each process all weights, so that each can evaluate by itself. It cannot train afterwards."""
    for unit in [root, *blocks_of(root.model)]:
        unit.set_reshard_after_forward(False, recurse=False)
        unit.unshard()
