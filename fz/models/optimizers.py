"""Sort a network's parameters into groups, and make their optimizer: AdamW, or Muon beside it (Jordan et al., 2024).

`torch.optim.Muon` takes matrices only, one at a time, and always computes in bfloat16, which most CPUs emulate.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import repeat
from typing import Any

import torch
from torch.distributed.tensor import DTensor
from torch.optim.adamw import adamw
from transformers.pytorch_utils import Conv1D

from fz.models.settings import ModelSettings
from fz.models.sharding import own_part, sharded_like, whole
from fz.runtime import ranks

# Under Muon, each group's rate as a multiple of `learning_rate`.
_MATRIX_RATE, _EMBEDDING_RATE, _SHARED_RATE, _VECTOR_RATE = 5.0, 5.0, 5.0, 1.5
_MUON_MOMENTUM, _BETAS_BESIDE_MUON = 0.95, (0.9, 0.95)
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_STEPS = 5
_BATCH_VALUES = 1 << 24  # bounds the memory of the matrices that are orthogonalised together


def make_optimizer(
    model: Any,
    shared: torch.nn.Module | None,
    settings: ModelSettings,
    *,
    scales_gradients: bool,
    is_replicated: bool = False,
) -> torch.optim.Optimizer:
    """Return the optimizer of a stock model and its shared vectors. Norms and biases do not decay.

    If the model `is_replicated`, each process of the job has the same weights and gradients.
    """
    shared_vectors = list(shared.parameters()) if shared else []
    tables = [parameter for parameter in model.parameters() if parameter.ndim > 1]
    vectors = [parameter for parameter in model.parameters() if parameter.ndim <= 1]
    decay = {"weight_decay": settings.weight_decay}
    groups: list[dict[str, Any]]
    if settings.optimizer == "adamw":
        groups = [{"params": tables + shared_vectors, **decay}, {"params": vectors, "weight_decay": 0.0}]
        # Fused AdamW unscales float16 gradients itself, which would be after they are clipped.
        return _adamw(groups, settings.learning_rate, fused=None if scales_gradients else True)

    matrices, transposed = (_hidden_matrices(model, kind) for kind in (torch.nn.Linear, Conv1D))
    hidden = {*matrices, *transposed}
    groups = [
        {"params": matrices, "rate_factor": _MATRIX_RATE, "orthogonal": True, **decay},
        {"params": transposed, "rate_factor": _MATRIX_RATE, "orthogonal": True, "transposed": True, **decay},
        {"params": [table for table in tables if table not in hidden], "rate_factor": _EMBEDDING_RATE, **decay},
        {"params": shared_vectors, "rate_factor": _SHARED_RATE, **decay},
        {"params": vectors, "rate_factor": _VECTOR_RATE},
    ]
    groups = [group for group in groups if group["params"]]
    optimizer = Muon(groups, lr=settings.learning_rate, betas=_BETAS_BESIDE_MUON, momentum=_MUON_MOMENTUM)
    optimizer.is_replicated = is_replicated
    return optimizer


def set_learning_rate(optimizer: torch.optim.Optimizer, rate: float) -> None:
    """Give each group its multiple of `rate`."""
    for group in optimizer.param_groups:
        group["lr"] = rate * group.get("rate_factor", 1.0)


def _hidden_matrices(model: Any, kind: type[Any]) -> list[torch.nn.Parameter]:
    output = model.get_output_embeddings()
    return [layer.weight for layer in model.modules() if isinstance(layer, kind) and layer is not output]


def _adamw(groups: list[dict[str, Any]], rate: float, *, fused: bool | None) -> torch.optim.AdamW:
    def keep_kernel(optimizer: torch.optim.Optimizer, state: dict[str, Any]) -> dict[str, Any]:
        """A resumed run may have moved to another device or precision."""
        return state | {"param_groups": [group | {"fused": fused} for group in state["param_groups"]]}

    optimizer = torch.optim.AdamW(groups, lr=rate, fused=fused)
    optimizer.register_load_state_dict_pre_hook(keep_kernel)
    return optimizer


def orthogonalized(matrices: torch.Tensor) -> torch.Tensor:
    """Return each of a stack of matrices with its singular values moved close to 1."""
    is_tall = matrices.shape[1] > matrices.shape[2]
    wide = matrices.mT if is_tall else matrices
    wide = wide / torch.linalg.matrix_norm(wide, keepdim=True).clamp(min=1e-7)
    if wide.device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False):
        wide = wide.bfloat16()
    linear, cubic, quintic = _NEWTON_SCHULZ
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = wide @ wide.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        wide = torch.baddbmm(wide, polynomial, wide, beta=linear)
    return (wide.mT if is_tall else wide).to(matrices.dtype)


def _orthogonalized_in_turn(matrices: list[torch.Tensor]) -> list[torch.Tensor]:
    """Each process takes one of some sharded matrices, and gets back its part of each."""
    own = torch.empty(matrices[0].shape, device=matrices[0].device)
    for rank, matrix in enumerate(map(whole, matrices)):
        own = matrix if rank == ranks.rank() else own
    own = orthogonalized(own[None])[0].contiguous() if ranks.rank() < len(matrices) else own
    return [own_part(sharded_like(matrix, own, rank)) for rank, matrix in enumerate(matrices)]


class Muon(torch.optim.Optimizer):
    """Groups that set `orthogonal` get Muon with Nesterov momentum, and the others AdamW.

    A group is `transposed` if its matrices are stored as inputs × outputs, as GPT-2's are.

    If it `is_replicated`, each process orthogonalises a share of the matrices. Each keeps all of the momentum, which is
    cheap, so a checkpoint suits any number of them.
    """

    is_replicated = False

    def __init__(self, groups: list[dict[str, Any]], *, lr: float, betas: tuple[float, float], momentum: float) -> None:
        defaults = {"lr": lr, "betas": betas, "momentum": momentum, "eps": 1e-8, "weight_decay": 0.0}
        super().__init__(groups, defaults | {"orthogonal": False, "transposed": False, "fused": True})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for group in self.param_groups:
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            if parameters:
                with torch.no_grad(), torch.autocast(parameters[0].device.type, enabled=False):
                    (self._muon if group["orthogonal"] else self._adamw)(parameters, group)
        return loss

    def _muon(self, parameters: list[Any], group: dict[str, Any]) -> None:
        by_shape = defaultdict(list)
        for parameter in parameters:
            by_shape[parameter.shape].append(parameter)
        for shape, alike in by_shape.items():
            outputs, inputs = reversed(shape) if group["transposed"] else shape
            rate = group["lr"] * max(outputs / inputs, 1) ** 0.5
            size = max(_BATCH_VALUES // shape.numel(), 1) * (ranks.world_size() if self.is_replicated else 1)
            size = ranks.world_size() if isinstance(alike[0], DTensor) else size
            for start in range(0, len(alike), size):
                updates = self._updates(alike[start : start + size], group["momentum"])
                batch = list(map(own_part, alike[start : start + size]))
                torch._foreach_mul_(batch, 1 - group["lr"] * group["weight_decay"])
                torch._foreach_sub_(batch, updates, alpha=rate)

    def _updates(self, parameters: list[Any], momentum: float) -> list[torch.Tensor]:
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)
        averages = [self.state[parameter]["momentum_buffer"] for parameter in parameters]
        gradients = [parameter.grad for parameter in parameters]
        torch._foreach_lerp_(averages, gradients, 1 - momentum)
        if isinstance(parameters[0], DTensor):
            return _orthogonalized_in_turn([*map(torch.lerp, gradients, averages, repeat(momentum))])
        rank, count = (ranks.rank(), ranks.world_size()) if self.is_replicated else (0, 1)
        share = -(-len(parameters) // count)
        own = [min(index, len(parameters) - 1) for index in range(rank * share, (rank + 1) * share)]  # of one size
        gradient, average = (torch.stack([tensors[index] for index in own]) for tensors in (gradients, averages))
        updates = [orthogonalized(gradient.lerp_(average, momentum)).contiguous()]
        if count > 1:
            mine, updates = updates[0], [torch.empty_like(updates[0]) for _ in range(count)]
            torch.distributed.all_gather(updates, mine)
        return [update for stack in updates for update in stack.unbind()][: len(parameters)]

    def _adamw(self, parameters: list[Any], group: dict[str, Any]) -> None:
        states = [self.state[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state["step"] = torch.zeros((), device=parameter.device)
                state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(parameter), torch.zeros_like(parameter)
        adamw(
            list(map(own_part, parameters)),
            grads=[own_part(parameter.grad) for parameter in parameters],
            exp_avgs=[own_part(state["exp_avg"]) for state in states],
            exp_avg_sqs=[own_part(state["exp_avg_sq"]) for state in states],
            max_exp_avg_sqs=[],
            state_steps=[state["step"] for state in states],
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            amsgrad=False,
            maximize=False,
            **{name: group[name] for name in ("lr", "weight_decay", "eps", "fused")},
        )
