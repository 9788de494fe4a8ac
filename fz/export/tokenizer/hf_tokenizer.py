"""The tokenizer class that an export gives to `transformers`: its vocabulary, its decoding and its files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NoReturn

from transformers import StoppingCriteriaList

from fz.codec.codec import operators_of
from fz.codec.instructions import RESERVED, RESERVED_CLASS
from fz.codec.tokenizer import FILE_NAME, Tokenizer, stream_bytes, token_names, tokenizer_state
from fz.codec.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID
from fz.errors import FzError
from fz.eval.constraint import GrammarConstraint
from fz.export.tokenizer.encoding import EncodingTokenizer
from fz.export.tokenizer.generating import AddedTokenConstraint, DecoderOnlyBackend, StopOnText, UnfinishedText
from fz.export.tokenizer.notices import is_called_by, refuse_unknown
from fz.export.tokenizer.prefixes import ends_inside_prefix
from fz.export.tokenizer.stock import has_stock_form, with_own_names, write_blocking_file, write_stock_files
from fz.storage import write_json

_OPERATOR_AND_TEXT = re.compile(f"[{RESERVED_CLASS}][^{RESERVED_CLASS}]")
_DEFAULTS = {
    "pad_token": "[PAD]",
    "bos_token": "[SEP]",
    "eos_token": "[SEP]",
    "split_special_tokens": None,
    "special_tokens_pattern": "none",
    "clean_up_tokenization_spaces": False,
}


class FzTokenizer(EncodingTokenizer):
    """Gives fz's ids and adds no special token. `[SEP]` in ordinary text stays text."""

    vocab_files_names: ClassVar = {"fz_file": FILE_NAME}  # type: ignore[misc]
    model_input_names: ClassVar = ["input_ids", "attention_mask"]  # type: ignore[misc]

    def __init__(self, fz_file: str | None = None, **options: Any) -> None:
        if fz_file is None:
            raise FzError(f"This model folder has no {FILE_NAME}. Copy the whole export.")
        refuse_unknown({name: options.get(name) for name in ("add_prefix_space", "do_lower_case")}, "the loading")
        tokenizer = Tokenizer.load(fz_file)
        self._names = token_names(tokenizer)
        self._ids = {name: index for index, name in enumerate(self._names)}
        self._has_operators = bool(operators_of(tokenizer.codec))
        super().__init__(tokenizer, **_DEFAULTS | with_own_names(options))

    def grammar_constraint(
        self, max_length: int | None = None, mask_operators: str | Sequence[str] = ()
    ) -> GrammarConstraint:
        """Return a logits processor that keeps `generate` from producing a malformed operator stream."""
        return AddedTokenConstraint(self._fz, len(self), max_length, mask_operators)

    def stopping_criteria(self, stop_strings: str | Sequence[str]) -> StoppingCriteriaList:
        """Return the `stopping_criteria` of `generate` that end a row once its text reaches one of `stop_strings`."""
        return StoppingCriteriaList([StopOnText(self, stop_strings)])

    @property
    def backend_tokenizer(self) -> DecoderOnlyBackend:
        return DecoderOnlyBackend(self._has_operators)

    @property
    def vocab_size(self) -> int:
        return len(self._names)

    @property
    def vocab(self) -> dict[str, int]:
        return self.get_vocab()

    def get_vocab(self) -> dict[str, int]:
        if is_called_by("heal_tokens") and self._has_operators and any(map(_OPERATOR_AND_TEXT.search, self._names)):
            raise FzError("token_healing is not supported where operators merge with text. Use `fz generate --heal`.")
        return self._ids | self.added_tokens_encoder

    def train_new_from_iterator(self, *arguments: Any, **options: Any) -> NoReturn:
        raise FzError("train_new_from_iterator is not supported. Learn a tokenizer with `fz tokenizer train`.")

    def convert_tokens_to_string(self, tokens: list[str]) -> str:
        ids: Any = self.convert_tokens_to_ids(list(tokens))
        if None in ids:
            raise FzError(f"{tokens[ids.index(None)]!r} is no token of this vocabulary. Give what `tokenize` returns.")
        return self._text_of(ids)

    def save_vocabulary(self, save_directory: str, filename_prefix: str | None = None) -> tuple[str, ...]:
        path = _file(save_directory, filename_prefix, FILE_NAME)
        write_json(path, tokenizer_state(self._fz))
        return (str(path),)

    def _save_pretrained(  # type: ignore[override]
        self, save_directory: str, file_names: tuple[str, ...], legacy_format: Any = None, filename_prefix: Any = None
    ) -> tuple[str, ...]:
        written = super()._save_pretrained(save_directory, file_names, legacy_format, filename_prefix)
        path = _file(save_directory, filename_prefix, "tokenizer.json")
        if has_stock_form(self._fz):
            write_stock_files(path, _file(save_directory, filename_prefix, "tokenizer_config.json"), self._fz, self)
        else:
            write_blocking_file(path)
        return (*written, str(path))

    def _add_tokens(self, new_tokens: Any, special_tokens: bool = False) -> int:
        for name in map(str, new_tokens):
            index = self._ids.get(name, 0)
            is_operator = self._has_operators and index and any(ord(char) in RESERVED for char in name)
            if is_operator or FIRST_BYTE_ID <= index < FIRST_TEXT_ID:
                raise FzError(f"Adding {name!a} is not supported: it names a byte or an operator. Choose another name.")
        return super()._add_tokens(new_tokens, special_tokens)

    def _decode(
        self, token_ids: Any, skip_special_tokens: bool = False, clean_up_tokenization_spaces: Any = None, **others: Any
    ) -> str:
        refuse_unknown(others, "`decode`")
        token_ids = token_ids["input_ids"] if isinstance(token_ids, dict) else token_ids
        ids = [token_ids] if isinstance(token_ids, int) else list(map(int, token_ids))
        skipped = set(self.all_special_ids if skip_special_tokens else ())
        if skip_special_tokens:  # also those that were special before others took their place
            skipped.update(index for index, token in self._added_tokens_decoder.items() if token.special)
        text = self._text_of([index for index in ids if index not in skipped])
        if clean_up_tokenization_spaces is None:
            clean_up_tokenization_spaces = self.clean_up_tokenization_spaces
        return self.clean_up_tokenization(text) if clean_up_tokenization_spaces else text

    def _text_of(self, ids: list[int]) -> str:
        """Decode leniently, because a slice of a sequence may well begin or end inside a prefix."""
        texts: list[str] = []
        run: list[int] = []
        for index in ids:
            if FIRST_BYTE_ID <= index < len(self._names):
                run.append(index)
            else:
                texts += [self._fz.decode(run, errors="ignore"), *self.convert_ids_to_tokens([index])]
                run = []
        text = "".join([*texts, self._fz.decode(run, errors="ignore")])
        if text.endswith("\n") and ends_inside_prefix(stream_bytes(self._fz, run)):
            return UnfinishedText(text)
        return text

    def _convert_token_to_id(self, token: str) -> int | None:
        return self._ids.get(token)

    def _convert_id_to_token(self, index: int) -> str:
        if not 0 <= index < len(self._names):
            raise FzError(f"Token id {index} is outside this vocabulary. Drop such ids, as a label's -100, first.")
        return self._names[index]


def _file(folder: str, prefix: str | None, name: str) -> Path:
    return Path(folder, f"{prefix}-{name}" if prefix else name)
