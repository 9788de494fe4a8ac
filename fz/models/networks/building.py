"""Make the network of a run: from nothing, from a trained model, or in the shape that a checkpoint has."""

from collections.abc import Mapping
from typing import Any

import torch

from fz.foreign_tokenizer import AnyTokenizer
from fz.models.networks.architectures import network_config, plain_config, stock_model
from fz.models.networks.composition import SharedVectors
from fz.models.networks.spelling import token_spellings
from fz.models.networks.traits import token_traits
from fz.models.settings import ModelSettings


def untrained_model(settings: ModelSettings, tokenizer: AnyTokenizer, context_length: int) -> Any:
    """Return a stock model with weights from torch's seed."""
    special_ids: dict[str, Any] = {"sep_id": tokenizer.sep_id, "pad_id": getattr(tokenizer, "pad_id", None)}
    return stock_model(network_config(settings, tokenizer.vocab_size, context_length, **special_ids))


def shared_vectors(model: Any, tokenizer: AnyTokenizer) -> SharedVectors:
    """Return the vectors that the tokens share. They start at zero, so they change no trained model."""
    num_rows, width = model.get_input_embeddings().weight.shape
    traits = [token_traits(spelling) for spelling in token_spellings(tokenizer)]
    return SharedVectors.of(traits + [set()] * (num_rows - len(traits)), width)


def stored_parts(config: Mapping[str, Any], weights: Mapping[str, torch.Tensor]) -> tuple[Any, SharedVectors | None]:
    """Return the stock model and the shared vectors of a checkpoint's `state_dict`, with their weights."""
    model, shared = stock_model(config), None
    if "shared.pairs" in weights:
        shared = SharedVectors(weights["shared.pairs"].cpu(), *model.get_input_embeddings().weight.shape)
    parts = {"model": model, "shared": shared} if shared else {"model": model}
    torch.nn.ModuleDict(parts).load_state_dict(weights)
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
