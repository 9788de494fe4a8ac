"""Turn generated ids into the text that they add to a prompt, as it grows and at its end, and find its cycles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from fz.codec.codec import decoder_of, operators_of
from fz.codec.decoder import MalformedStreamError
from fz.codec.instructions import RESERVED_CLASS
from fz.tokenizers.interface import TokenizerProtocol

StopReason = Literal["sep", "stop", "collapse", "text_collapse", "max_new_tokens", "max_new_chars", "context"]
_BASE_CHAR = re.compile(f"[^{RESERVED_CLASS}]")


@dataclass(frozen=True)
class Generation:
    """One continuation. `ids` and `text` leave out the prompt and the closing `[SEP]`.

    After healing, the first id may also spell the end of the prompt. Under a limit in characters, the last ids may
    spell more than `text`.
    """

    prompt: str
    text: str
    stop_reason: StopReason
    malformed: bool
    tokens_pre_collapse: int
    chars_pre_collapse: int
    ids: list[int]


@dataclass(frozen=True)
class Prompt:
    """A prompt with the ids that the model read for it. After healing they may lack its last characters."""

    tokenizer: TokenizerProtocol
    text: str
    ids: list[int]
    num_chars: int  # as decoded

    @classmethod
    def of(cls, tokenizer: TokenizerProtocol, text: str) -> "Prompt":
        """Return `text` in its own tokens."""
        ids = tokenizer.encode(text)
        return cls(tokenizer, text, ids, len(tokenizer.decode(ids)))

    def continuation(self, ids: list[int]) -> str:
        """Return the text that `ids` add. They are decoded with the prompt, as an operator may span both."""
        decode = partial(self.tokenizer.decode, errors="ignore")
        text = decode(self.ids + ids)
        if self.tokenizer.codec.rules and len(given := decode(self.ids)) == self.num_chars:
            # The base of a rule may have grown, but the prompt stays as it was given.
            return text[self.num_chars :] if text.startswith(given) else decode(ids)
        return text[self.num_chars :]

    def fault(self, ids: list[int]) -> MalformedStreamError | None:
        """Return what strict decoding says against the prompt and `ids`, if anything."""
        try:
            self.tokenizer.decode(self.ids + ids)
        except UnicodeDecodeError as error:  # from a tokenizer that leaves it to `bytes.decode`
            return MalformedStreamError(str(error), error.reason == "unexpected end of data")
        except MalformedStreamError as error:
            return error
        return None

    def describe(self, ids: list[int], stop_reason: StopReason, max_chars: int | None = None) -> Generation:
        """Decode and measure `ids`. With `max_chars`, the text ends there or with its first cycle, even in a token."""
        fault = self.fault(ids)
        malformed = fault is not None and (stop_reason == "sep" or not fault.cut_short)
        before_cycle = ids[: collapse_start(ids)] if stop_reason == "collapse" or max_chars else ids
        text, num_chars = self.continuation(ids), len(self.continuation(before_cycle))
        generation = Generation(self.text, text, stop_reason, malformed, len(before_cycle), num_chars, ids)
        if max_chars is None:
            return generation
        text = text[:max_chars]
        if cycle := text_cycle(text):
            text, stop_reason = text[: cycle.stop], "text_collapse"
        return replace(generation, text=text, stop_reason=stop_reason, chars_pre_collapse=min(num_chars, len(text)))


def describe_generation(
    tokenizer: TokenizerProtocol, prompt: str, ids: list[int], stop_reason: StopReason
) -> Generation:
    """Decode and measure the `ids` that were generated after `prompt`."""
    return Prompt.of(tokenizer, prompt).describe(ids, stop_reason)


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
        codec = prompt.tokenizer.codec
        is_open = codec.rules and decoder_of(codec).awaits_base(prompt.tokenizer.stream(prompt.ids + ids))
        return "" if is_open or prompt.fault(ids) else self.rest()

    def rest(self) -> str:
        """Return what was held back, once the generation has ended."""
        text = self._text(*self._latest) if self._latest else ""
        new, self._num_given = text[self._num_given :], max(len(text), self._num_given)
        return new

    def _text(self, prompt: Prompt, ids: list[int]) -> str:
        tokenizer = prompt.tokenizer
        if self._show_operators and operators_of(tokenizer.codec):
            stream = tokenizer.stream(ids)
            if healed_chars := prompt.num_chars - len(tokenizer.decode(prompt.ids, errors="ignore")):
                stream = _BASE_CHAR.sub("", stream, count=healed_chars)  # the prompt has shown them
            return decoder_of(tokenizer.codec).with_names(stream)
        if self._max_chars:
            return prompt.describe(ids, "max_new_chars", self._max_chars).text
        return prompt.continuation(ids)


def cycle_at_end(ids: Sequence[int], *, max_period: int = 20, repeats: int = 4) -> int | None:
    """Return where a cycle that `ids` end with, `repeats` times in a row, begins; or None."""
    for period in range(1, min(max_period, len(ids) // repeats) + 1):
        start = len(ids) - period * repeats
        if ids[-1] == ids[-1 - period] and ids[start:-period] == ids[start + period :]:
            return start
    return None


def collapse_start(ids: Sequence[int], *, max_period: int = 20, repeats: int = 4) -> int | None:
    """Return where the first cycle to be repeated `repeats` times in a row begins, or None."""
    for end in range(repeats, len(ids) + 1):
        if (start := cycle_at_end(ids[:end], max_period=max_period, repeats=repeats)) is not None:
            return start
    return None


def text_cycle(text: str, *, max_period: int = 80, repeats: int = 4, min_chars: int = 32) -> range | None:
    """Return the first stretch of `text` to have `repeats` copies in a row and `min_chars` characters, or None.

    The least length keeps indentation, an ellipsis or a round number from counting as a collapse.
    """
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)
    cycles = []
    for period in range(1, min(max_period, len(text) // repeats) + 1):
        length = max(period * repeats, min_chars)
        is_echoed = codes[period:] == codes[:-period]
        if (start := is_echoed.tobytes().find(b"\1" * (length - period))) >= 0:
            cycles.append(range(start, start + length))
    return min(cycles, key=lambda cycle: cycle.stop, default=None)
