"""The tokenizer class that an export gives to `transformers`: its vocabulary, its files, and what `generate` needs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import torch
from tokenizers import decoders
from transformers import StoppingCriteria, StoppingCriteriaList

from fz.codec.codec import operators_of
from fz.codec.instructions import RESERVED
from fz.errors import FzError
from fz.export.tokenizer.encoding import SPECIAL_NAMES, EncodingTokenizer, exported_names, refuse_unknown
from fz.export.tokenizer.hosts import Reply, adapt_hosts, start_reply
from fz.generate.constraint import GrammarConstraint
from fz.runtime.storage import read_json, write_json
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.interface import FILE_NAME
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID, PAD_ID, SEP_ID

_DEFAULTS = {
    "pad_token": SPECIAL_NAMES[PAD_ID],
    "bos_token": SPECIAL_NAMES[SEP_ID],
    "eos_token": SPECIAL_NAMES[SEP_ID],
    "special_tokens_pattern": "none",
    "clean_up_tokenization_spaces": False,
}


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


class ExportedTokenizer(EncodingTokenizer):
    """Gives fz's ids and adds no special token. A subclass names the `kind` of tokenizer that it reads."""

    kind: ClassVar[type[CodecTokenizer]]
    vocab_files_names: ClassVar = {"fz_file": FILE_NAME}  # type: ignore[misc]
    model_input_names: ClassVar = ["input_ids", "attention_mask"]  # type: ignore[misc]

    def __init__(self, fz_file: str | None = None, **options: Any) -> None:
        if fz_file is None:
            raise FzError(f"This model folder has no {FILE_NAME}. Copy the whole export.")
        refuse_unknown({name: options.get(name) for name in ("add_prefix_space", "do_lower_case")}, "the loading")
        tokenizer = self.kind.from_state(read_json(Path(fz_file), "fz tokenizer"), f"The tokenizer at {fz_file}")
        self._names = exported_names(tokenizer)
        self._ids = {name: index for index, name in reversed(list(enumerate(self._names)))}
        self._has_operators = bool(operators_of(tokenizer.codec))
        super().__init__(tokenizer, self._names, **_DEFAULTS | options)
        adapt_hosts()

    def grammar_constraint(
        self, max_length: int | None = None, mask_operators: str | Sequence[str] = ()
    ) -> GrammarConstraint:
        """Return a logits processor that keeps `generate` from producing a malformed operator stream."""
        return AddedTokenConstraint(self._fz, len(self), max_length, mask_operators)

    def stopping_criteria(self, stop_strings: str | Sequence[str]) -> StoppingCriteriaList:
        """Return the `stopping_criteria` of `generate` that end a row once its text reaches one of `stop_strings`."""
        return StoppingCriteriaList([StopOnText(self, stop_strings)])

    def shared_start(self, context: list[int], *continued: list[int]) -> int | None:
        """Return how many ids of a context stand before its answer, given those of the whole text first; if any do."""
        return len(context) if continued[0][: len(context)] == context else None

    @property
    def backend_tokenizer(self) -> DecoderOnlyBackend:
        return DecoderOnlyBackend(self._has_operators)

    @property
    def _tokenizer(self) -> Reply:
        return start_reply(self)

    @property
    def vocab_size(self) -> int:
        return self._fz.vocab_size

    @property
    def vocab(self) -> dict[str, int]:
        return self.get_vocab()

    def get_vocab(self) -> dict[str, int]:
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
        write_json(path, self._fz.state())
        return (str(path),)

    def _add_tokens(self, new_tokens: Any, special_tokens: bool = False) -> int:
        for name in map(str, new_tokens):
            index = self._ids.get(name, 0)
            is_operator = self._has_operators and index and any(ord(char) in RESERVED for char in name)
            if is_operator or FIRST_BYTE_ID <= index < FIRST_TEXT_ID:
                raise FzError(f"Adding {name!a} is not supported: it names a byte or an operator. Choose another name.")
        return super()._add_tokens(new_tokens, special_tokens)

    def _save_pretrained(  # type: ignore[override]
        self, save_directory: str, file_names: tuple[str, ...], legacy_format: Any = None, filename_prefix: Any = None
    ) -> tuple[str, ...]:
        written = super()._save_pretrained(save_directory, file_names, legacy_format, filename_prefix)
        path = _file(save_directory, filename_prefix, "tokenizer.json")
        self._write_stock_files(path, _file(save_directory, filename_prefix, "tokenizer_config.json"))
        return (*written, str(path))

    def _write_stock_files(self, path: Path, config_path: Path) -> None:
        """Write a `tokenizer.json` that makes each stock class fail with the remedy, instead of giving other ids."""
        remedy = "this model needs its own tokenizer code: use AutoTokenizer with trust_remote_code=True"
        write_json(path, {"version": remedy, "added_tokens": [], "model": {"type": "BPE", "vocab": {}, "merges": []}})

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
        # A streamer forgets its ids at a final line feed. U+FFFD is how stock tokenizers say that more must follow.
        return text + "\ufffd" if text.endswith("\n") and self._fz.is_unfinished(run) else text

    def _convert_token_to_id(self, token: str) -> int | None:
        return self._ids.get(token)

    def _convert_id_to_token(self, index: int) -> str:
        if not 0 <= index < len(self._names):
            raise FzError(f"Token id {index} is outside this vocabulary. Drop such ids, as a label's -100, first.")
        return self._names[index]


def _file(folder: str, prefix: str | None, name: str) -> Path:
    return Path(folder, f"{prefix}-{name}" if prefix else name)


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
