"""Run a stock causal model for training: with composed embeddings, the chunked loss and the faster kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from transformers import DynamicCache
from transformers.cache_utils import DynamicLayer

from fz.errors import FzError
from fz.models.architectures import ARCHITECTURES
from fz.models.cpu_kernels import speed_up_dropout, speed_up_gelu, speed_up_linear_layers
from fz.models.embeddings import SharedVectors
from fz.models.loss import chunked_cross_entropy
from fz.models.settings import ModelSettings

_LONGEST_CONTEXT = 4096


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


def context_length(model: Any) -> int:
    """Return how many tokens fz gives `model` at once: its whole context, up to 4,096."""
    config = model.config.get_text_config()
    stated = getattr(config, "max_position_embeddings", None) or getattr(config, "max_seq_len", None)
    return min(stated or _LONGEST_CONTEXT, _LONGEST_CONTEXT)


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Run `model` without dropout, gradients, mixed precision or TF32, and then leave it as it was."""
    was_training = model.training
    model.eval()
    try:
        with _full_float32(), torch.no_grad(), torch.autocast(model.device.type, enabled=False):
            yield
    finally:
        model.train(was_training)


@contextmanager
def _full_float32() -> Iterator[None]:
    """Torch has an older and a newer setting for this, and refuses to read the older while they disagree."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    newer = [backend.fp32_precision for backend in backends]
    for backend in backends:
        backend.fp32_precision = "ieee"
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(backends, newer, strict=True):
            backend.fp32_precision = "none"  # it follows the general setting again, if that is where it came from
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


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


def training_flops_per_token(model: Any, context_length: int) -> int:
    """Return the operations of a forward and backward pass, as in appendix B of PaLM (Chowdhery et al., 2022).

    That is 6 for each weight of a matrix, the output layer's included, and 12 × layers × width × context for
    attention. Look-ups, norms, the optimizer and what gradient checkpointing computes again are left out.
    """
    tables = {layer.weight for layer in model.modules() if isinstance(layer, torch.nn.Embedding)}
    matrices = {parameter for parameter in model.parameters() if parameter.ndim > 1} - tables
    matrices.add(model.get_output_embeddings().weight)
    config = model.config.get_text_config()
    attends = hasattr(config, "num_attention_heads")
    attention = 0
    if attends:
        head_width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        attention = 12 * config.num_hidden_layers * config.num_attention_heads * head_width * context_length
    return 6 * sum(matrix.numel() for matrix in matrices) + attention
