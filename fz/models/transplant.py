"""Fit a trained model to another run: another dropout, another tokenizer."""

from typing import Any

import torch

from fz.errors import FzError
from fz.models.architectures import plain_config, stock_model
from fz.tokenizers.interface import TokenizerProtocol

_DROPOUTS = ("pdrop", "dropout")  # how the names of such settings end


def with_dropout(model: Any, dropout: float | None) -> Any:
    """Return a copy of `model` with this dropout, or else its own."""
    config = plain_config(model)
    if dropout is not None:
        changes = {name: dropout for name in config if name.endswith(_DROPOUTS) and type(config[name]) in (int, float)}
        if dropout and not changes:
            raise FzError(f"A {type(model).__name__} has no dropout to set. Leave model.dropout out.")
        config |= changes
    if config["model_type"] == "gpt2" and config["activation_function"] == "gelu_new":
        config["activation_function"] = "gelu_pytorch_tanh"  # the same function, as one kernel
    copy = stock_model(config)
    copy.load_state_dict(model.state_dict())
    return copy


def transplant(model: Any, old: TokenizerProtocol, new: TokenizerProtocol) -> None:
    """Give `model` the vocabulary of `new`. Each vector starts as the mean of the old tokens that spell it."""
    if len(old.part_sizes) > 1 or len(new.part_sizes) > 1:
        raise FzError(
            "A compound model has a head of its own, so weights cannot move to or from another tokenizer. "
            "Leave out init_from, or keep the model's own tokenizer."
        )
    spelled_by = [old.encode(new.codec.decode(spelling, errors="ignore")) for spelling in new.spellings()]
    spelled_by[new.start_id] = [old.start_id]
    spelled_by[new.sep_id] = [old.sep_id]

    def vocabulary_weights() -> list[torch.Tensor]:
        output = model.get_output_embeddings()
        weights = [model.get_input_embeddings().weight, output.weight, getattr(output, "bias", None)]
        return [weight for weight in weights if weight is not None]

    with torch.no_grad():
        moved = [_means(weight, spelled_by) for weight in vocabulary_weights()]
        model.resize_token_embeddings(new.vocab_size, mean_resizing=False)
        for weight, values in zip(vocabulary_weights(), moved, strict=True):
            weight.copy_(values)
    config = model.config.get_text_config()
    config.bos_token_id, config.eos_token_id, config.pad_token_id = new.start_id, new.sep_id, new.pad_id


def _means(weight: torch.Tensor, spelled_by: list[list[int]]) -> torch.Tensor:
    """Tokens with no text start at the mean of all, where they are neither likely nor far from the others."""
    centre = weight.mean(0)
    return torch.stack([weight[tokens].mean(0) if tokens else centre for tokens in spelled_by])
