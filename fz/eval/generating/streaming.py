"""Turn a growing list of ids into text that only ever grows, although an operator changes what follows it."""

import re

from fz.codec import Tokenizer
from fz.codec.codec import operators_of
from fz.codec.decoder import bracket_operators
from fz.codec.instructions import RESERVED_CLASS
from fz.codec.tokenizer import stream_bytes
from fz.eval.generating.outcome import Prompt

_BASE_CHAR = re.compile(f"[^{RESERVED_CLASS}]")


class TextStream:
    """Hands out each part of a continuation once, as soon as no later token can change it."""

    def __init__(self, *, max_chars: int | None = None, show_operators: bool = False) -> None:
        self._max_chars, self._show_operators = max_chars, show_operators
        self._latest: tuple[Prompt, list[int]] | None = None
        self._num_given = 0

    def new_text(self, prompt: Prompt, ids: list[int]) -> str:
        """Return the text that has become certain since the last call."""
        self._latest = prompt, ids
        # With a fault, a prefix is still open; or the stream is broken, and the end will show it.
        return "" if prompt.fault(ids) else self.rest()

    def rest(self) -> str:
        """Return what was held back, once the generation has ended."""
        text = self._text(*self._latest) if self._latest else ""
        new, self._num_given = text[self._num_given :], max(len(text), self._num_given)
        return new

    def _text(self, prompt: Prompt, ids: list[int]) -> str:
        tokenizer = prompt.tokenizer
        if self._show_operators and isinstance(tokenizer, Tokenizer) and operators_of(tokenizer.codec):
            stream = stream_bytes(tokenizer, ids).decode(errors="ignore")
            if healed_chars := prompt.num_chars - len(tokenizer.decode(prompt.ids, errors="ignore")):
                stream = _BASE_CHAR.sub("", stream, count=healed_chars)  # the prompt has shown them
            return bracket_operators(stream)
        if self._max_chars:
            return prompt.describe(ids, "max_new_chars", self._max_chars).text
        return prompt.continuation(ids)
