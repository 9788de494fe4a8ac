"""A stock `transformers` causal model behind the Model interface, with composed embeddings and the chunked loss."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from transformers import DynamicCache

from fz.errors import FzError
from fz.models.architectures import ARCHITECTURES
from fz.models.cpu_kernels import causal_attention, speed_up_dropout, speed_up_gelu, speed_up_linear_layers
from fz.models.decoding import cache_keyword, make_decoder
from fz.models.embeddings import SharedVectors, sparse_sum
from fz.models.interface import Decoder, Model, Pick, Prediction
from fz.models.loss import chunked_cross_entropy
from fz.models.settings import ModelSettings
from fz.tokenizers.interface import TokenizerProtocol

_LONGEST_CONTEXT = 4096


class Network:
    """A stock model, and the vectors that its tokens share if its embeddings are composed.

    Only the first `vocab_size` ids are ever chosen, since a model may have more outputs than its tokenizer has ids.
    """

    def __init__(self, model: Any, shared: SharedVectors | None = None, vocab_size: int | None = None) -> None:
        self.model, self.shared, self._vocab_size = model, shared, vocab_size
        self._is_evaluating = self._has_plain_ends = False
        self._compiled_loss: Callable[..., torch.Tensor] | None = None
        self._cache_keyword: str | None = None

    @property
    def device(self) -> torch.device:
        return self.model.device

    @property
    def context_length(self) -> int:
        config = self.model.config.get_text_config()
        stated = getattr(config, "max_position_embeddings", None) or getattr(config, "max_seq_len", None)
        return min(stated or _LONGEST_CONTEXT, _LONGEST_CONTEXT)

    def num_parameters(self) -> int:
        return self.model.num_parameters()

    def flops_per_token(self, context_length: int) -> int:
        return training_flops_per_token(self.model, context_length)

    def for_training(self, settings: ModelSettings) -> Self:
        """Give the model the kernels and the modes that `settings` ask for."""
        model = self.model.train()
        is_own_kind = model.config.model_type in ARCHITECTURES
        self._has_plain_ends = is_own_kind or _has_plain_ends(model)
        is_tied = model.get_output_embeddings().weight is model.get_input_embeddings().weight
        if self.shared and not (self._has_plain_ends and is_tied):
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
        self._cache_keyword = cache_keyword(model.base_model) if is_own_kind else None
        self._compiled_loss = None
        if settings.compile:
            # These have their own backward passes, which the compiler traces whole.
            torch.compiler.allow_in_graph([chunked_cross_entropy, causal_attention, sparse_sum])
            self._compiled_loss = torch.compile(self.plain_loss, dynamic=False)
        return self

    def logits(self, inputs: torch.Tensor) -> torch.Tensor:
        """Return the logits after each of `inputs`."""
        if not self._has_plain_ends:
            return self.model(input_ids=inputs, use_cache=False).logits
        return F.linear(*self._before_output(inputs))

    def loss(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """Return the mean cross-entropy of `targets`, which are the `inputs` shifted by one already."""
        return (self._compiled_loss or self.plain_loss)(inputs, targets)

    def plain_loss(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """Return `loss`, never compiled."""
        if not self._has_plain_ends:
            return F.cross_entropy(self.logits(inputs).flatten(0, 1).float(), targets.flatten())
        return chunked_cross_entropy(*self._before_output(inputs), targets)

    @contextmanager
    def evaluating(self, *, full_precision: bool = True) -> Iterator[None]:
        """For that long the stock model holds the shared vectors in its embeddings. The outermost call decides."""
        with ExitStack() as undo:
            if not self._is_evaluating:
                undo.enter_context(evaluating(self.model, full_precision=full_precision))
                undo.callback(setattr, self, "_is_evaluating", False)
                self._is_evaluating = True
                if self.shared:
                    weight = self.model.get_input_embeddings().weight
                    undo.callback(weight.copy_, weight.clone())
                    weight += self.shared()
            yield

    def log_probabilities(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        logits = self._outputs(input_ids=inputs, attention_mask=torch.ones_like(inputs), use_cache=False)
        return -F.cross_entropy(logits.flatten(0, 1).float(), targets.flatten(), reduction="none").view_as(targets)

    def predict(self, rows: list[list[int]], count: int = 1) -> Prediction:
        width = max(map(len, rows))
        inputs = torch.tensor([row + row[:1] * (width - len(row)) for row in rows], device=self.device)
        can_skip = "logits_to_keep" in inspect.signature(self.model.forward).parameters
        options = {"logits_to_keep": width - min(map(len, rows)) + count} if can_skip else {}
        outputs = self._outputs(input_ids=inputs, attention_mask=torch.ones_like(inputs), use_cache=False, **options)
        ends = [outputs.shape[1] - (width - len(row)) for row in rows]
        return self._prediction(torch.cat([outputs[index, end - count : end] for index, end in enumerate(ends)]))

    def decoder(self, capacity: int) -> Decoder:
        return make_decoder(self.model, self._outputs, self._prediction, capacity)

    def _outputs(self, **inputs: Any) -> torch.Tensor:
        return self.model(**inputs).logits

    def _prediction(self, outputs: torch.Tensor) -> Prediction:
        return _Logits(outputs[:, : self._vocab_size].float())

    def _before_output(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the last hidden states, and the matrix of the output layer."""
        embeddings, output = self.model.get_input_embeddings().weight, self.model.get_output_embeddings().weight
        if self.shared:
            embeddings = output = embeddings + self.shared()
        return _hidden_states(self.model, F.embedding(inputs, embeddings), self._cache_keyword), output


class FactoredNetwork(Network):
    """A model with a factored head. It has logits for each part of an id, and none for whole ids."""

    def logits(self, inputs: torch.Tensor) -> torch.Tensor:
        raise FzError("A compound model has no logits over all ids. Use `network.loss` or `network.log_probabilities`.")

    def plain_loss(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        head, table = self.model.head, self.model.get_input_embeddings().weight
        tables, parts = head.tables(table + self.shared() if self.shared else table), head.parts(targets)
        states = head(_hidden_states(self.model, head.embed(inputs, tables), self._cache_keyword), parts, tables)
        return torch.stack([chunked_cross_entropy(*part) for part in zip(states, tables, parts, strict=True)]).sum()

    def log_probabilities(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        hidden = self._outputs(input_ids=inputs, attention_mask=torch.ones_like(inputs), use_cache=False)
        return self.model.head.log_probabilities(hidden, targets, self.model.tables())

    def decoder(self, capacity: int) -> Decoder:
        return make_decoder(self.model.base_model, self._outputs, self._prediction, capacity)

    def _outputs(self, logits_to_keep: int = 0, **inputs: Any) -> torch.Tensor:
        return self.model.hidden_states(**inputs)[:, -logits_to_keep:]

    def _prediction(self, outputs: torch.Tensor) -> Prediction:
        return self.model.prediction(outputs)


def network_of(model: Any, tokenizer: TokenizerProtocol, shared: SharedVectors | None = None) -> Network:
    """Return a `transformers` causal model behind the Model interface."""
    is_factored = hasattr(model.config, "part_layout")
    if is_factored != (len(tokenizer.part_sizes) > 1):
        raise FzError("Only a model that fz made for a compound tokenizer can be used with one, and only with one.")
    return (FactoredNetwork if is_factored else Network)(model, shared, tokenizer.vocab_size)


def as_model(model: Any, tokenizer: TokenizerProtocol) -> Model:
    """Return `model` if it has the Model interface, and else put it behind that."""
    return model if hasattr(model, "log_probabilities") else network_of(model, tokenizer)


class _Logits:
    def __init__(self, logits: torch.Tensor) -> None:
        self._logits = logits

    def choose(self, pick: Pick) -> list[int]:
        return pick(self._logits, [()] * len(self._logits))

    def log_probabilities(self, position: int, ids: np.ndarray) -> np.ndarray:
        return self._table[position, ids]

    @cached_property
    def _table(self) -> np.ndarray:
        return self._logits.log_softmax(-1).cpu().numpy()


class _NoCache(DynamicCache):
    """Keeps nothing. Given no cache at all, `transformers` looks for packed sequences, and so waits for the device."""

    def update(
        self, key_states: torch.Tensor, value_states: torch.Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        return key_states, value_states


def _hidden_states(model: Any, embedded: torch.Tensor, cache_keyword: str | None = None) -> torch.Tensor:
    options = {cache_keyword: _NoCache()} if cache_keyword else {}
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


@contextmanager
def evaluating(model: Any, *, full_precision: bool = True) -> Iterator[None]:
    """Run `model` without dropout or gradients and, in `full_precision`, without mixed precision or TF32."""
    was_training = model.training
    model.eval()
    try:
        with torch.no_grad(), ExitStack() as precision:
            if full_precision:
                precision.enter_context(_full_float32())
                precision.enter_context(torch.autocast(model.device.type, enabled=False))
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
