"""Turn a growing list of ids into text that only ever grows, although an operator changes what follows it."""

from fz.codec import MalformedStreamError, Tokenizer
from fz.codec.codec import operators_of
from fz.codec.decoder import bracket_operators
from fz.codec.tokenizer import stream_bytes
from fz.eval.generation import continuation
from fz.foreign_tokenizer import AnyTokenizer


class TextStream:
    """Hands out each part of a continuation once, as soon as no later token can change it."""

    def __init__(self, tokenizer: AnyTokenizer, prompt: str, *, show_operators: bool = False) -> None:
        self._tokenizer, self._prompt = tokenizer, prompt
        self._prompt_ids = tokenizer.encode(prompt)
        self._shows_operators = show_operators and isinstance(tokenizer, Tokenizer) and operators_of(tokenizer.codec)
        self._num_given = 0

    def new_text(self, ids: list[int], *, final: bool = False) -> str:
        """Return the text that has become certain since the last call."""
        if not final and self._is_unsettled(ids):
            return ""
        if self._shows_operators and isinstance(self._tokenizer, Tokenizer):
            text = bracket_operators(stream_bytes(self._tokenizer, ids).decode(errors="ignore"))
        else:
            text = continuation(self._tokenizer, self._prompt, ids)
        new, self._num_given = text[self._num_given :], len(text)
        return new

    def _is_unsettled(self, ids: list[int]) -> bool:
        try:
            self._tokenizer.decode(self._prompt_ids + ids)
        except MalformedStreamError:  # a prefix is still open; or the stream is broken, and the end will show it
            return True
        return False
