"""Describe and make the stock `transformers` models: the paper's GPT-2 (section 4.3), and Qwen3 as `modern`."""

import json
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM, GradientCheckpointingLayer
from transformers.initialization import no_init_weights

from fz.errors import FzError
from fz.models.embeddings import SharedVectors, prefix_traits, token_traits
from fz.models.factored import factored_kind
from fz.models.induction import InductionCircuit
from fz.models.settings import DEFAULT_DROPOUT, ModelSettings
from fz.tokenizers.interface import TokenizerProtocol

ARCHITECTURES = {"gpt2": "gpt2", "qwen3": "modern"}  # by the `model_type` of transformers
_MLP_MULTIPLE = 32


def network_config(
    settings: ModelSettings, vocab_size: int, context_length: int, *, sep_id: int, pad_id: int | None
) -> dict[str, Any]:
    """Return a `transformers` config in plain values, with its `model_type`."""
    if settings.architecture == "inherited":
        raise FzError("model.architecture inherited needs init_from. Choose gpt2 or modern.")
    num_layers, width, num_heads = settings.dimensions()
    dropout = DEFAULT_DROPOUT if settings.dropout is None else settings.dropout
    common = {
        "vocab_size": vocab_size,
        "tie_word_embeddings": True,
        "bos_token_id": sep_id,
        "eos_token_id": sep_id,
        "pad_token_id": pad_id,
    }
    if settings.architecture == "gpt2":
        return common | {
            "model_type": "gpt2",
            "n_positions": context_length,
            "n_layer": num_layers,
            "n_embd": width,
            "n_head": num_heads,
            "activation_function": "gelu_pytorch_tanh",  # GPT-2's own function, as one kernel
            **dict.fromkeys(("embd_pdrop", "attn_pdrop", "resid_pdrop"), dropout),
        }
    # SwiGLU has three matrices to GPT-2's two, so 8/3 of the width gives a size the same weights in both.
    mlp_width = max(round(8 / 3 * width / _MLP_MULTIPLE), 1) * _MLP_MULTIPLE
    return common | {
        "model_type": "qwen3",
        "max_position_embeddings": context_length,
        "num_hidden_layers": num_layers,
        "hidden_size": width,
        "intermediate_size": mlp_width,
        "num_attention_heads": num_heads,
        "num_key_value_heads": num_heads,
        "head_dim": width // num_heads,
        "attention_dropout": dropout,
    }


def plain_config(model: Any) -> dict[str, Any]:
    """Return the config from which `stock_model` makes `model` again."""
    return json.loads(model.config.to_json_string())


def stock_model(config: Mapping[str, Any]) -> Any:
    """Return the causal model of `config` in float32, with the weights that `transformers` starts from."""
    if "part_layout" in config:
        kind, body = factored_kind(dict(config))
        return kind(body)
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(**config), dtype=torch.float32)


def check_context(config: Any, context_length: int, what: str) -> None:
    """Refuse windows that are longer than the context of a model with this config."""
    limit = getattr(config.get_text_config(), "max_position_embeddings", None)
    if limit and context_length > limit:
        raise FzError(
            f"{what} has a context of {limit} tokens, and data.context_length is {context_length}. "
            f"Set it to at most {limit}."
        )


def blocks_of(model: Any) -> list[Any]:
    """Return the layers of a `transformers` model."""
    return [module for module in model.modules() if isinstance(module, GradientCheckpointingLayer)]


def untrained_model(
    settings: ModelSettings,
    tokenizer: TokenizerProtocol,
    context_length: int,
    place: Callable[[torch.nn.Module], None] = lambda block: None,
) -> Any:
    """Return a stock model with weights from torch's seed. `place` gets each layer before the next one takes memory."""
    special_ids: dict[str, Any] = {"sep_id": tokenizer.sep_id, "pad_id": tokenizer.pad_id}
    config = network_config(settings, tokenizer.vocab_size, context_length, **special_ids)
    config |= {"part_layout": list(map(list, tokenizer.layout))} if tokenizer.layout[1:] else {}
    with torch.device("meta"):
        model = stock_model(config)
    circuit = InductionCircuit(model.config, len(tokenizer.layout)) if settings.has_circuit else None

    def fill(module: torch.nn.Module) -> None:
        if module is not model.get_output_embeddings():
            model._init_weights(module.to_empty(device="cpu", recurse=False))
        if circuit:
            circuit.add_to(module)
        if isinstance(module, GradientCheckpointingLayer):
            place(module)

    model.apply(fill)
    model.get_output_embeddings().weight = model.get_input_embeddings().weight
    return model


def shared_vectors(model: Any, tokenizer: TokenizerProtocol) -> SharedVectors | None:
    """Return the vectors that the tokens share, if any. They start at zero, so they change no trained model."""
    num_rows, width = model.get_input_embeddings().weight.shape
    spelled, prefixes = enumerate(tokenizer.spellings()), tokenizer.prefix_entries
    traits = [prefix_traits(text) if entry in prefixes else token_traits(text) for entry, text in spelled]
    return SharedVectors.of(traits + [set()] * (num_rows - len(traits)), width) if any(traits) else None


def stored_parts(
    config: Mapping[str, Any], weights: Mapping[str, torch.Tensor], *, copies: bool = True
) -> tuple[Any, SharedVectors | None]:
    """Return the stock model and the shared vectors of a checkpoint's `state_dict`, with their weights.

    Unless it `copies` them, the model's stay mapped from the file, and take memory only where they are read.
    """
    with nullcontext() if copies else no_init_weights():  # then no page of the first weights is ever touched
        model, shared = stock_model(config), None
    if "shared.pairs" in weights:
        shared = SharedVectors(weights["shared.pairs"].cpu(), *model.get_input_embeddings().weight.shape)
    parts = {"model": model, "shared": shared} if shared else {"model": model}
    torch.nn.ModuleDict(parts).load_state_dict(weights, assign=not copies)
    model.tie_weights()
    return model, shared


def has_shape(
    model: Any, shared: SharedVectors | None, config: Mapping[str, Any], weights: Mapping[str, torch.Tensor]
) -> bool:
    """Tell whether a checkpoint's `state_dict` can be loaded into these parts as they are."""
    if shared and "shared.pairs" in weights:
        same_sharing = torch.equal(shared.pairs.cpu(), weights["shared.pairs"].cpu())
    else:
        same_sharing = not shared and "shared.pairs" not in weights
    return same_sharing and config.items() <= plain_config(model).items()
