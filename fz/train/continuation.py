"""Make a run's settings agree with the model that it starts from."""

from typing import Any

from fz.codec.codec import codec_setting
from fz.errors import FzError
from fz.models.loading import load_model


def inherited_settings(origin: str, context_length: int) -> dict[str, Any]:
    """Return, by dotted name, the settings that the weights and tokenizer of `origin` fix."""
    model, tokenizer = load_model(origin)
    config = model.config
    if context_length > config.n_positions:
        raise FzError(
            f"{origin} has a context of {config.n_positions} tokens, and data.context_length is {context_length}. "
            f"Set it to at most {config.n_positions}."
        )
    return {
        "data.codec": codec_setting(tokenizer.codec),
        "data.vocab_size": tokenizer.vocab_size,
        "data.normalize": tokenizer.normalize,
        "model.num_layers": config.n_layer,
        "model.width": config.n_embd,
        "model.num_heads": config.n_head,
    }
