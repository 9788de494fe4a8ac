"""What `generate` needs where a token does not spell its own text: stop strings, streaming and the constraint."""

from collections.abc import Sequence
from typing import Any

import torch
from tokenizers import decoders
from transformers import StoppingCriteria

from fz.codec.tokenizer import Tokenizer
from fz.codec.vocabulary import SEP_ID
from fz.errors import FzError
from fz.eval.constraint import GrammarConstraint


class StopOnText(StoppingCriteria):
    """Stops a row once its newest token completes one of `stop_strings` in the decoded text."""

    def __init__(self, tokenizer: Any, stop_strings: str | Sequence[str]) -> None:
        self._tokenizer = tokenizer
        self._stop_strings = [stop_strings] if isinstance(stop_strings, str) else list(stop_strings)
        if not self._stop_strings or not all(isinstance(stop, str) and stop for stop in self._stop_strings):
            raise FzError(f"Give one or more stop strings, none of them empty, not {stop_strings!r}.")

    def __call__(self, input_ids: torch.Tensor, scores: Any, **options: Any) -> torch.BoolTensor:
        stops = [self._has_just_stopped(row) for row in input_ids.tolist()]
        return torch.tensor(stops, device=input_ids.device)  # type: ignore[return-value]

    def _has_just_stopped(self, row: list[int]) -> bool:
        text, num_old_chars = self._tokenizer.decode(row), len(self._tokenizer.decode(row[:-1]))
        return any(stop in text[max(0, num_old_chars - len(stop) + 1) :] for stop in self._stop_strings)


class DecoderOnlyBackend:
    """Stands where a fast tokenizer has its backend, whose `decoder` tells `stop_strings` how to read one token."""

    def __init__(self, has_operators: bool) -> None:
        self._has_operators = has_operators

    @property
    def decoder(self) -> decoders.Decoder:
        """The decoder of single tokens, if there can be one."""
        if self._has_operators:
            raise FzError(
                "stop_strings, stop_sequence and other tools that read one token at a time are not supported, because "
                "an operator changes the tokens after it. Pass stopping_criteria=tokenizer.stopping_criteria([...])."
            )
        return decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"backend_tokenizer.{name} is not supported: this tokenizer is Python code.")


class UnfinishedText(str):
    """Decoded text that ends with a line feed, from ids that end inside a prefix or a character.

    The streamers of `transformers` forget all but the last id as soon as the text `endswith` a line feed, and would
    forget the prefix with them. So this text says that it does not. In all else it is the plain string.
    """

    def endswith(self, suffix: Any, *limits: Any) -> bool:
        return suffix != "\n" and super().endswith(suffix, *limits)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class AddedTokenConstraint(GrammarConstraint):
    """The constraint, for a vocabulary that may have grown. An added token may stand wherever `[SEP]` may."""

    def __init__(self, tokenizer: Tokenizer, num_ids: int, *options: Any) -> None:
        super().__init__(tokenizer, *options)
        self._added = slice(tokenizer.vocab_size, num_ids)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.FloatTensor:
        known_ids = input_ids.masked_fill(input_ids >= self._added.start, SEP_ID)
        banned = super().__call__(known_ids, torch.zeros_like(scores)).isinf()
        banned[:, self._added] = banned[:, SEP_ID, None]
        return scores.masked_fill(banned, -torch.inf)  # type: ignore[return-value]
