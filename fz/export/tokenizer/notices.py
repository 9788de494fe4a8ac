"""Say so when a recipe would otherwise go wrong without a word."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

from fz.errors import FzError


def refuse_unknown(options: Mapping[str, Any], where: str) -> None:
    """Refuse each option that asks for something. `transformers` would ignore it."""
    if asked := [name for name, value in options.items() if value is not None and value is not False]:
        raise FzError(f"`{asked[0]}` is not supported by {where} of this tokenizer. Leave it out.")


def warn_of_left_padding() -> None:
    """Warn that a batch, which may be meant for training, is padded on the left."""
    warnings.warn(
        "This batch is padded on the left. That is right for generation, but changes the loss in training. "
        'To fine-tune, load the tokenizer with padding_side="right".',
        stacklevel=2,
    )


def warn_of_literal_name(name: str) -> None:
    """Warn that a text spells `[SEP]` or `[PAD]`, and may have meant the token."""
    warnings.warn(
        f"A text holds {name}, which is encoded as ordinary text. If it stands for the special token, pass "
        "split_special_tokens=False. Pass split_special_tokens=True to keep all special tokens as text.",
        stacklevel=2,
    )


def is_called_by(function: str) -> bool:
    """Tell whether `function` called the caller. Two recipes of `transformers` can be recognised in no other way."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return frame is not None and frame.f_code.co_name == function
