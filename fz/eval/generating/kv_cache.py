"""A key-value cache that writes in place. The stock one copies all that it holds at every step."""

from typing import Any

import torch
from transformers import DynamicCache
from transformers.cache_utils import DynamicLayer


class _InPlaceLayer(DynamicLayer):
    def __init__(self, capacity: int) -> None:
        super().__init__()
        self._capacity, self._length = capacity, 0
        self._buffers: list[torch.Tensor] = []

    def update(
        self, key_states: torch.Tensor, value_states: torch.Tensor, *arguments: Any, **options: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        new = key_states, value_states
        if not self._buffers:
            self.lazy_initialization(*new)
            self._buffers = [t.new_empty(*t.shape[:2], self._capacity, t.shape[3]) for t in new]
        start, self._length = self._length, self._length + key_states.shape[2]
        for buffer, states in zip(self._buffers, new, strict=True):
            buffer[:, :, start : self._length] = states
        return self._expose()

    def reorder_cache(self, beam_idx: torch.Tensor) -> None:
        """Keep the rows `beam_idx`, copying only those that change place."""
        moved = (beam_idx != torch.arange(len(beam_idx), device=beam_idx.device)).nonzero()[:, 0]
        for buffer in self._buffers:
            buffer[moved, :, : self._length] = buffer[beam_idx[moved], :, : self._length]
        self._buffers = [buffer[: len(beam_idx)] for buffer in self._buffers]
        self._expose()

    def _expose(self) -> tuple[torch.Tensor, torch.Tensor]:
        keys, values = (buffer[:, :, : self._length] for buffer in self._buffers)
        self.keys, self.values = keys, values
        return keys, values


def make_cache(model: Any, capacity: int) -> DynamicCache:
    """Return a cache for up to `capacity` tokens a row. Layers of a special kind keep their stock cache."""
    cache = DynamicCache(config=model.config)
    cache.layers = [_InPlaceLayer(capacity) if type(layer) is DynamicLayer else layer for layer in cache.layers]
    return cache
