"""The tokenizer class that an export gives to `transformers`. It wraps fz's own, which the export carries."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from transformers import PreTrainedTokenizer

from fz.codec.tokenizer import FILE_NAME, Tokenizer, token_names, tokenizer_state
from fz.errors import FzError
from fz.eval.constraint import GrammarConstraint
from fz.storage import write_json


def block_stock_tokenizers(folder: Path) -> Path:
    """Write a `tokenizer.json` that makes each stock class fail with the remedy, instead of giving other ids."""
    remedy = "this model needs its own tokenizer code: use AutoTokenizer with trust_remote_code=True"
    path = folder / "tokenizer.json"
    write_json(path, {"version": remedy, "added_tokens": [], "model": {"type": "BPE", "vocab": {}, "merges": []}})
    return path


class FzTokenizer(PreTrainedTokenizer):
    """Gives fz's ids and adds no special token. `[SEP]` in a text stays text."""

    vocab_files_names: ClassVar = {"fz_file": FILE_NAME}  # type: ignore[misc]
    model_input_names: ClassVar = ["input_ids", "attention_mask"]  # type: ignore[misc]

    def __init__(self, fz_file: str | None = None, **options: Any) -> None:
        if fz_file is None:
            raise FzError(f"This model folder has no {FILE_NAME}. Copy the whole export.")
        self._tokenizer = Tokenizer.load(fz_file)
        self._names = token_names(self._tokenizer)
        self._ids = {name: index for index, name in enumerate(self._names)}
        defaults = {
            "pad_token": "[PAD]",
            "bos_token": "[SEP]",
            "eos_token": "[SEP]",
            "padding_side": "left",
            "split_special_tokens": True,
            "special_tokens_pattern": "none",
            "clean_up_tokenization_spaces": False,
        }
        super().__init__(**defaults | options)

    @property
    def vocab_size(self) -> int:
        return len(self._names)

    def get_vocab(self) -> dict[str, int]:
        return self._ids | self.added_tokens_encoder

    def grammar_constraint(
        self, max_length: int | None = None, mask_operators: str | Sequence[str] = ()
    ) -> GrammarConstraint:
        """Return a logits processor that keeps `generate` from producing a malformed operator stream."""
        return GrammarConstraint(self._tokenizer, max_length, mask_operators)

    def convert_tokens_to_string(self, tokens: list[str]) -> str:
        """Decode leniently, because a slice of a sequence may well begin or end inside a prefix."""
        texts: list[str] = []
        run: list[int] = []
        for token in tokens:
            if token in self._added_tokens_encoder:
                texts += [self._tokenizer.decode(run, errors="ignore"), token]
                run = []
            else:
                run.append(self._ids[token])
        return "".join([*texts, self._tokenizer.decode(run, errors="ignore")])

    def save_vocabulary(self, save_directory: str, filename_prefix: str | None = None) -> tuple[str, ...]:
        path = Path(save_directory, f"{filename_prefix}-{FILE_NAME}" if filename_prefix else FILE_NAME)
        write_json(path, tokenizer_state(self._tokenizer))
        return str(path), str(block_stock_tokenizers(path.parent))

    def _tokenize(self, text: str, **options: Any) -> list[str]:
        return [self._names[index] for index in self._tokenizer.encode(text)]

    def _convert_token_to_id(self, token: str) -> int | None:
        return self._ids.get(token)

    def _convert_id_to_token(self, index: int) -> str:
        return self._names[index]
