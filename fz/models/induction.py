"""Give a new Qwen3 an induction circuit (Olsson et al., 2022), so that it soon copies from its context.

A small model finds that circuit late, at a time that its seed decides, which on code decides its score. One head of
the first layer looks one position back, and notes the token there. One of the second looks for a position where the
present token is noted, and copies the token that stands there. All of it is added to the usual random weights, whose
noise at first drowns the second head: training has only to strengthen it.
"""

import math
from typing import Any

import torch

_GAIN = 0.3  # of what each head writes
_SHARPNESS = 20.0  # the first head's logit for the position before
_FAST = 0.2  # radians a position. Rotary pairs that turn faster tell neighbours apart
_FEWEST_PAIRS = 4  # fewer come round together again within a window


class InductionCircuit:
    """Random directions of the residual stream: a constant, and some each for a token and for the one before."""

    def __init__(self, config: Any, num_parts: int) -> None:
        self._config, self._num_parts, width = config, num_parts, config.hidden_size
        self._count = count = min(config.head_dim // 4 * 2, width // 4)
        generator = torch.Generator().manual_seed(torch.initial_seed())  # the other weights stay those of the seed
        basis = torch.linalg.qr(torch.randn(width, 1 + 3 * count, generator=generator))[0].T
        self._constant, self._before, self._copied = basis[0], basis[1 : 1 + count], basis[1 + count :]
        self._token = self._copied[:count]

    @torch.no_grad()
    def add_to(self, module: Any) -> None:
        """Add its share to the embeddings, or to an attention, whose weights have just been drawn."""
        config, layer = self._config, getattr(module, "layer_idx", None)
        if isinstance(module, torch.nn.Embedding):
            # A sum of parts can grow fivefold in 20 steps, and would drown a constant of its own first length.
            module.weight += config.initializer_range * math.sqrt(config.hidden_size) * self._num_parts * self._constant
        elif layer == 0:
            self._look_back(module)
            _route(module, self._token, self._before)
        elif layer == 1:
            self._match(module)
            _route(module, self._copied, self._copied)

    def _look_back(self, attention: Any) -> None:
        """Query and key are constant, and the key is a position ahead in its turn."""
        size = self._config.head_dim
        angles = self._config.rope_parameters["rope_theta"] ** -(torch.arange(0, size, 2) / size)
        angles = angles[: max(int((angles > _FAST).sum()), _FEWEST_PAIRS)]
        first, second = slice(len(angles)), slice(size // 2, size // 2 + len(angles))
        attention.q_proj.weight[first] += self._constant
        attention.k_proj.weight[first] += angles.cos().outer(self._constant)
        attention.k_proj.weight[second] += angles.sin().outer(self._constant)
        for norm in (attention.q_norm, attention.k_norm):
            norm.weight[first] = norm.weight[second] = math.sqrt(_SHARPNESS / math.sqrt(size))

    def _match(self, attention: Any) -> None:
        """The slowest rotary pairs hardly turn within a window."""
        half = self._config.head_dim // 2
        slow = [end - 1 - pair for end in (half, 2 * half) for pair in range(self._count // 2)]
        attention.q_proj.weight[slow] += self._token[: len(slow)]
        attention.k_proj.weight[slow] += self._before[: len(slow)]


def _route(attention: Any, read: torch.Tensor, written: torch.Tensor) -> None:
    attention.v_proj.weight[: len(read)] += read
    attention.o_proj.weight[:, : len(read)] += _GAIN * written.T
