"""An export's only patches, for two programs that take every tokenizer for a stock one and offer no other way in.

`transformers serve` gives each token to a `DecodeStream`, and looks for `stop` with a `StopStringCriteria`. Both see
only the last few tokens. lm-eval cuts the ids of a text at the length of its context's, and takes a model's positions
for its ids. Each patch acts only within that program, and only on fz's tokenizers. Tests of the real programs fail when
upstream changes.
"""

import sys
from typing import Any

from tokenizers import decoders
from transformers.generation import utils as generation

from fz.errors import FzError

_SERVER, _HARNESS = "transformers.cli.serving.utils", "lm_eval.api.model"


class Reply:
    """The ids of one reply so far, which are decoded whole at each step."""

    def __init__(self, tokenizer: Any, *, is_strict: bool = True) -> None:
        self._tokenizer, self._ids, self._shown, self._is_strict = tokenizer, list[int](), "", is_strict

    def step(self, ids: list[int], skip_special_tokens: bool) -> str | None:
        """Return the text that some more ids add, if any. Only a malformed stream changes what it has given."""
        self._ids += ids
        text = self._tokenizer.decode(self._ids, skip_special_tokens=skip_special_tokens)
        text = text[:-1] if text.endswith("\n\ufffd") else text  # the mark of ids that more must follow
        if self._is_strict and not text.startswith(self._shown):
            raise FzError("A later token has changed text that was streamed already. Ask with stream=false.")
        new, self._shown = text[len(self._shown) :], text
        return new or None


def start_reply(tokenizer: Any) -> Reply:
    """Return what the server takes for the stock tokenizer behind `tokenizer`."""
    if _SERVER not in sys.modules:  # others take `_tokenizer` for the mark of a stock one
        raise AttributeError("_tokenizer")
    return Reply(tokenizer)


def adapt_hosts() -> None:
    """Patch whichever of the two programs this is, once."""
    if _SERVER in sys.modules and not hasattr(decoders.DecodeStream, "takes_replies"):
        _adapt_server(decoders.DecodeStream, generation.StopStringCriteria)
    if _HARNESS in sys.modules and not hasattr(kind := sys.modules[_HARNESS].TemplateLM, "cuts_by_text"):
        _adapt_harness(kind, kind._encode_pair)
        if module := sys.modules.get("lm_eval.models.huggingface"):
            module.HFLM.max_length = _in_ids(module.HFLM.max_length)


def _in_ids(stock: Any) -> property:
    def max_length(model: Any) -> int:
        has_parts = hasattr(model.tokenizer, "in_turn") and not model._max_length
        return model.tokenizer.model_max_length if has_parts else stock.fget(model)

    return property(max_length)


def _adapt_server(stock_stream: Any, stock_criteria: Any) -> None:
    class DecodeStream:
        takes_replies = True

        def __init__(self, ids: Any = None, skip_special_tokens: bool = False) -> None:
            self._stock, self._skips = stock_stream(ids, skip_special_tokens), skip_special_tokens

        def step(self, source: Any, token: int) -> str | None:
            return source.step([token], self._skips) if hasattr(source, "step") else self._stock.step(source, token)

    def criteria(tokenizer: Any, stop_strings: Any) -> Any:
        is_ours = hasattr(tokenizer, "stopping_criteria")
        return tokenizer.stopping_criteria(stop_strings)[0] if is_ours else stock_criteria(tokenizer, stop_strings)

    decoders.DecodeStream, generation.StopStringCriteria = DecodeStream, criteria  # type: ignore[misc, assignment]


def _adapt_harness(kind: Any, stock: Any) -> None:
    def encode_pair(model: Any, context: str, continuation: str) -> tuple[list[int], list[int]]:
        own, rest = stock(model, context, continuation)
        tokenizer: Any = getattr(model, "tokenizer", None)
        if not hasattr(tokenizer, "shared_start"):
            return own, rest
        whole = model.tok_encode(context + continuation)
        count = tokenizer.shared_start(own, whole, model.tok_encode(f"{context.rstrip()} 0"))
        if count is None:
            raise FzError(
                f"A token spans the end of {context[-30:]!r} and the start of {continuation[:30]!r}, so lm-eval's `hf` "
                "model would score another text. Use `fz evaluate MODEL --tasks NAME`, which scores by text."
            )
        return whole[:count] or [model.prefix_token_id], whole[count:]

    kind._encode_pair, kind.cuts_by_text = encode_pair, True
