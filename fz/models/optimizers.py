"""Sort a network's parameters into groups, and make their optimizer."""

from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

from fz.models.muon import Muon
from fz.models.settings import ModelSettings

# Under Muon, each group's rate as a multiple of `learning_rate`.
_MATRIX_RATE, _EMBEDDING_RATE, _SHARED_RATE, _VECTOR_RATE = 5.0, 5.0, 5.0, 1.5
_MUON_MOMENTUM, _BETAS_BESIDE_MUON = 0.95, (0.9, 0.95)


def make_optimizer(
    model: Any, shared: torch.nn.Module | None, settings: ModelSettings, *, scales_gradients: bool
) -> torch.optim.Optimizer:
    """Return the optimizer of a stock model and its shared vectors. Norms and biases do not decay."""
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
    return Muon(groups, lr=settings.learning_rate, betas=_BETAS_BESIDE_MUON, momentum=_MUON_MOMENTUM)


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
