"""Run a stock causal model for training: with composed embeddings, the chunked loss and the faster kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from transformers import DynamicCache

from fz.errors import FzError
from fz.eval.inference import evaluating
from fz.models.cpu.dropout import speed_up_dropout
from fz.models.cpu.gelu import speed_up_gelu
from fz.models.cpu.matmul import speed_up_linear_layers
from fz.models.networks.architectures import ARCHITECTURES
from fz.models.networks.composition import SharedVectors
from fz.models.networks.loss import chunked_cross_entropy
from fz.models.settings import ModelSettings


class Network:
    """A stock model, and the vectors that its tokens share if its embeddings are composed."""

    def __init__(self, model: Any, shared: SharedVectors | None, settings: ModelSettings) -> None:
        self.model, self.shared = model.train(), shared
        is_own_kind = model.config.model_type in ARCHITECTURES
        self._has_plain_ends = is_own_kind or _has_plain_ends(model)
        is_tied = model.get_output_embeddings().weight is model.get_input_embeddings().weight
        if shared and not (self._has_plain_ends and is_tied):
            raise FzError(
                "Composed embeddings need a model whose output layer is just its embeddings. "
                "Set model.embedding to plain."
            )
        if is_own_kind:
            speed_up_dropout(model)
        if settings.gradient_checkpointing:
            if not model.supports_gradient_checkpointing:
                raise FzError(f"{type(model).__name__} has no gradient checkpointing. Turn that setting off.")
            model.gradient_checkpointing_enable({"use_reentrant": False})
        if not settings.compile:
            speed_up_linear_layers(model)
            speed_up_gelu(model)
        self._hidden_states = torch.compile(_hidden_states) if settings.compile else _hidden_states

    def logits(self, inputs: torch.Tensor) -> torch.Tensor:
        """Return the logits after each of `inputs`."""
        if not self._has_plain_ends:
            return self.model(input_ids=inputs, use_cache=False).logits
        return F.linear(*self._before_output(inputs))

    def loss(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """Return the mean cross-entropy of `targets`, which are the `inputs` shifted by one already."""
        if not self._has_plain_ends:
            return F.cross_entropy(self.logits(inputs).flatten(0, 1).float(), targets.flatten())
        return chunked_cross_entropy(*self._before_output(inputs), targets)

    @contextmanager
    def folded(self) -> Iterator[Any]:
        """Yield the stock model, which for that long holds the shared vectors in its embeddings."""
        if not self.shared:
            yield self.model
            return
        weight = self.model.get_input_embeddings().weight
        with torch.no_grad():
            own = weight.clone()
            weight += self.shared()
        try:
            yield self.model
        finally:
            with torch.no_grad():
                weight.copy_(own)

    def _before_output(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the last hidden states, and the matrix of the output layer."""
        embeddings, output = self.model.get_input_embeddings().weight, self.model.get_output_embeddings().weight
        if self.shared:
            embeddings = output = embeddings + self.shared()
        return self._hidden_states(self.model, F.embedding(inputs, embeddings)), output


class _NoCache(DynamicCache):
    """Keeps nothing. Given no cache at all, `transformers` looks for packed sequences, and so waits for the device."""

    def update(
        self, key_states: torch.Tensor, value_states: torch.Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        return key_states, value_states


def _hidden_states(model: Any, embedded: torch.Tensor) -> torch.Tensor:
    options = {"cache": _NoCache()} if model.config.model_type in ARCHITECTURES else {}
    return model.base_model(inputs_embeds=embedded, use_cache=False, **options).last_hidden_state


def _has_plain_ends(model: Any) -> bool:
    """Tell whether a look-up before the model's body and a product after it give the model's logits.

    Some models scale their embeddings, or scale, cap or shift their logits.
    """
    config = model.config.get_text_config()
    if getattr(model.get_output_embeddings(), "bias", None) is not None or model.base_model is model:
        return False
    if any(value and "softcap" in name for name, value in config.to_dict().items()):  # small logits hide a cap
        return False
    inputs = torch.arange(2, 6, device=model.device)[None]
    with evaluating(model):
        expected = model(input_ids=inputs, use_cache=False).logits
        hidden = _hidden_states(model, F.embedding(inputs, model.get_input_embeddings().weight))
        weight = model.get_output_embeddings().weight
        return hidden.shape[-1] == weight.shape[1] and torch.allclose(F.linear(hidden, weight), expected, atol=1e-5)
