"""The export's tokenizer where an id has one part. Tokens can be added to it, and it may have a stock form."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from fz.codec.instructions import RESERVED
from fz.errors import FzError
from fz.export.tokenizer.hf_tokenizer import ExportedTokenizer
from fz.export.tokenizer.stock import has_stock_form, write_stock_files
from fz.generate.constraint import GrammarConstraint
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.flat import FlatTokenizer
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID, SEP_ID


class FzTokenizer(ExportedTokenizer):
    """Gives fz's ids, and those of the tokens that were added."""

    kind = FlatTokenizer

    def grammar_constraint(
        self, max_length: int | None = None, mask_operators: str | Sequence[str] = ()
    ) -> GrammarConstraint:
        """Return a logits processor that keeps `generate` from producing a malformed operator stream."""
        return AddedTokenConstraint(self._fz, len(self), max_length, mask_operators)

    def _write_stock_files(self, path: Path, config_path: Path) -> None:
        if has_stock_form(self._fz):
            write_stock_files(path, config_path, self._fz, self)
        else:
            super()._write_stock_files(path, config_path)

    def _add_tokens(self, new_tokens: Any, special_tokens: bool = False) -> int:
        for name in map(str, new_tokens):
            index = self._ids.get(name, 0)
            is_operator = self._has_operators and index and any(ord(char) in RESERVED for char in name)
            if is_operator or FIRST_BYTE_ID <= index < FIRST_TEXT_ID:
                raise FzError(f"Adding {name!a} is not supported: it names a byte or an operator. Choose another name.")
        return super()._add_tokens(new_tokens, special_tokens)


class AddedTokenConstraint(GrammarConstraint):
    """The constraint, for a vocabulary that may have grown. An added token may stand wherever `[SEP]` may."""

    def __init__(self, tokenizer: CodecTokenizer, num_ids: int, *options: Any) -> None:
        super().__init__(tokenizer, *options)
        self._added = slice(tokenizer.vocab_size, num_ids)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.FloatTensor:
        known_ids = input_ids.masked_fill(input_ids >= self._added.start, SEP_ID)
        banned = super().__call__(known_ids, torch.zeros_like(scores)).isinf()
        banned[:, self._added] = banned[:, SEP_ID, None]
        return scores.masked_fill(banned, -torch.inf)  # type: ignore[return-value]
