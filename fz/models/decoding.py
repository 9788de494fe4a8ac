"""Read a batch of growing sequences with a `transformers` model, through a key-value cache that writes in place."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from transformers import DynamicCache
from transformers.cache_utils import DynamicLayer

from fz.models.interface import Decoder, Prediction

# Runs a model on `input_ids`, with the keywords of its `forward`, and returns a tensor of batch × position × width.
Forward = Callable[..., torch.Tensor]


def cache_keyword(model: Any) -> str:
    """Return what the model's `forward` calls its cache. Older versions of `transformers` ignore the newer name."""
    return "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"


def make_decoder(model: Any, forward: Forward, predict: Callable[[torch.Tensor], Prediction], capacity: int) -> Decoder:
    """Return a decoder for `model`. `predict` takes what `forward` gives at the last position of each row."""
    accepted = set(inspect.signature(model.forward).parameters)
    if cache_keyword(model) in accepted and hasattr(model.config.get_text_config(), "num_attention_heads"):
        return _CachingDecoder(model, forward, predict, capacity, accepted)
    return _RereadingDecoder(model.device, forward, predict)


class _CachingDecoder:
    """Pads on the left. Positions count from each prompt's own start, so that its batch does not change its output."""

    def __init__(
        self, model: Any, forward: Forward, predict: Callable[..., Prediction], capacity: int, accepted: set[str]
    ) -> None:
        self._forward, self._predict, self._accepted = forward, predict, accepted
        self._device, self._capacity, self._width = model.device, capacity, 0
        self._cache, self._keyword = DynamicCache(config=model.config), cache_keyword(model)
        # Layers of a special kind keep their stock cache.
        self._cache.layers = [
            _InPlaceLayer(capacity) if type(layer) is DynamicLayer else layer for layer in self._cache.layers
        ]

    def read(self, ids: list[list[int]]) -> Prediction:
        start, length = self._width, max(map(len, ids))
        self._width += length
        if not start:
            padding = torch.tensor([length - len(row) for row in ids], device=self._device)
            self._positions = torch.arange(self._capacity, device=self._device) - padding[:, None]
        optional = {"position_ids": self._positions[:, start : self._width].clamp(min=0), "logits_to_keep": 1}
        outputs = self._forward(
            input_ids=torch.tensor([row[:1] * (length - len(row)) + row for row in ids], device=self._device),
            attention_mask=self._positions[:, : self._width] >= 0,
            use_cache=True,
            **{self._keyword: self._cache},
            **{name: value for name, value in optional.items() if name in self._accepted},
        )
        return self._predict(outputs[:, -1])

    def keep(self, rows: list[int]) -> None:
        indices = torch.tensor(rows, dtype=torch.int64, device=self._device)
        self._positions = self._positions[indices]
        self._cache.reorder_cache(indices)  # type: ignore[arg-type]


class _RereadingDecoder:
    """Reads each row whole at every step, for a model whose state is no key-value cache."""

    def __init__(self, device: torch.device, forward: Forward, predict: Callable[..., Prediction]) -> None:
        self._device, self._forward, self._predict = device, forward, predict
        self._rows: list[list[int]] = []

    def read(self, ids: list[list[int]]) -> Prediction:
        self._rows = [old + new for old, new in zip(self._rows, ids, strict=True)] if self._rows else ids
        inputs = (torch.tensor([row], device=self._device) for row in self._rows)
        return self._predict(torch.cat([self._forward(input_ids=row, use_cache=False)[:, -1] for row in inputs]))

    def keep(self, rows: list[int]) -> None:
        self._rows = [self._rows[row] for row in rows]


class _InPlaceLayer(DynamicLayer):
    """The stock layer copies all that it holds at every step."""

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
