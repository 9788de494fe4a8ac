"""Let `transformers serve` stream a reply through a tokenizer that is Python code.

That server gives each token to a `DecodeStream` of `tokenizers`, which takes only a stock tokenizer and sees only the
last few tokens. So within that server, and nowhere else, the class is replaced by one that also takes a `Reply`. There
is no documented way to do this. It is an export's one patch, and a test of the real server fails when upstream changes.
"""

import sys
from typing import Any

from tokenizers import decoders

from fz.errors import FzError


class Reply:
    """The ids of one reply so far, which are decoded whole at each step."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer, self._ids, self._shown = tokenizer, list[int](), ""

    def step(self, token: int, skip_special_tokens: bool) -> str | None:
        """Return the text that one more token adds, if any."""
        self._ids.append(token)
        text = self._tokenizer.decode(self._ids, skip_special_tokens=skip_special_tokens)
        text = text[:-1] if text.endswith("\n\ufffd") else text  # the mark of ids that more must follow
        if not text.startswith(self._shown):
            raise FzError("A later token has changed text that was streamed already. Ask with stream=false.")
        new, self._shown = text[len(self._shown) :], text
        return new or None


def start_reply(tokenizer: Any) -> Reply:
    """Return what the server takes for the stock tokenizer behind `tokenizer`."""
    if "transformers.cli.serving.utils" not in sys.modules:  # others take `_tokenizer` for the mark of a stock one
        raise AttributeError("_tokenizer")
    stock: Any = decoders.DecodeStream
    if not hasattr(stock, "takes_replies"):

        class DecodeStream:
            takes_replies = True

            def __init__(self, ids: Any = None, skip_special_tokens: bool = False) -> None:
                self._stock, self._skips = stock(ids, skip_special_tokens), skip_special_tokens

            def step(self, source: Any, token: int) -> str | None:
                return source.step(token, self._skips) if hasattr(source, "step") else self._stock.step(source, token)

        decoders.DecodeStream = DecodeStream  # type: ignore[misc, assignment]
    return Reply(tokenizer)
