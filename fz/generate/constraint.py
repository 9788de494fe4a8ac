"""Constrained decoding: mask each token that would break the operator stream (the paper's section 6)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import LogitsProcessor

from fz.codec.codec import operators_of
from fz.codec.instructions import parse_operators
from fz.errors import FzError
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.interface import UNLIMITED


class GrammarConstraint(LogitsProcessor):
    """Keeps `generate` from producing a malformed operator stream. It works with sampling and beam search.

    Args:
        tokenizer: The model's tokenizer.
        max_length: The length, with the prompt, at which generation stops. No prefix begins that cannot be
            finished by then.
        mask_operators: Names of operators to ban outright, or `all`.
    """

    def __init__(
        self, tokenizer: CodecTokenizer, max_length: int | None = None, mask_operators: str | Sequence[str] = ()
    ) -> None:
        if not getattr(tokenizer, "has_codec", False):
            raise FzError(
                "GrammarConstraint takes an fz Tokenizer. With an export, call tokenizer.grammar_constraint()."
            )
        self._grammar = tokenizer.constraint(parse_operators(mask_operators, operators_of(tokenizer.codec)))
        self.max_length = max_length
        self._known: dict[tuple[int, ...], Any] = {}  # the rows of the last call, to spare rereading them

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.FloatTensor:
        rows = list(map(tuple, input_ids.tolist()))
        self._known = {row: self._known[row] if row in self._known else self._state(row) for row in rows}
        tokens_left = UNLIMITED if self.max_length is None else self.max_length - input_ids.shape[1]
        masks = [self._grammar.allowed(self._known[row], tokens_left) for row in rows]
        return apply_masks(scores, masks)  # type: ignore[return-value]

    def _state(self, row: tuple[int, ...]) -> Any:
        before = self._known.get(row[:-1])
        return self._grammar.after(row) if before is None else self._grammar.advance(before, row[-1])


def apply_masks(scores: torch.Tensor, masks: Sequence[np.ndarray]) -> torch.Tensor:
    """Return `scores` with minus infinity wherever a row's mask does not allow the token."""
    banned = np.ones(scores.shape, dtype=bool)  # a model may have more outputs than its vocabulary
    banned[:, : len(masks[0])] = ~np.stack(masks)
    return scores.masked_fill(torch.from_numpy(banned).to(scores.device), -torch.inf)
