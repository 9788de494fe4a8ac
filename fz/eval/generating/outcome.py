"""Turn generated ids into the text that they add to a prompt, and describe how the generation ended."""

from dataclasses import dataclass, replace
from typing import Literal

from fz.codec import MalformedStreamError
from fz.eval.generating.measures import collapse_start, text_cycle
from fz.foreign_tokenizer import AnyTokenizer

StopReason = Literal["sep", "collapse", "text_collapse", "max_new_tokens", "max_new_chars", "context"]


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

    tokenizer: AnyTokenizer
    text: str
    ids: list[int]
    num_chars: int  # as decoded

    @classmethod
    def of(cls, tokenizer: AnyTokenizer, text: str) -> "Prompt":
        """Return `text` in its own tokens."""
        ids = tokenizer.encode(text)
        return cls(tokenizer, text, ids, len(tokenizer.decode(ids)))

    def continuation(self, ids: list[int]) -> str:
        """Return the text that `ids` add. They are decoded with the prompt, as an operator may span both."""
        return self.tokenizer.decode(self.ids + ids, errors="ignore")[self.num_chars :]

    def fault(self, ids: list[int]) -> MalformedStreamError | None:
        """Return what strict decoding says against the prompt and `ids`, if anything."""
        try:
            self.tokenizer.decode(self.ids + ids)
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


def describe_generation(tokenizer: AnyTokenizer, prompt: str, ids: list[int], stop_reason: StopReason) -> Generation:
    """Decode and measure the `ids` that were generated after `prompt`."""
    return Prompt.of(tokenizer, prompt).describe(ids, stop_reason)
