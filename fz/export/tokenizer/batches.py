"""Truncate, pad and lay out encoded texts as a fast tokenizer does, by handing them to `tokenizers`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tokenizers import Encoding, Tokenizer, models
from tokenizers.processors import TemplateProcessing
from transformers import BatchEncoding

from fz.errors import FzError

_FIRST, _SECOND = -1, -2  # stand for the texts in a pattern of ids
# The option that asks for a column: its key in the result, and its attribute of an `Encoding`.
COLUMNS = {
    "return_token_type_ids": ("token_type_ids", "type_ids"),
    "return_attention_mask": ("attention_mask", "attention_mask"),
    "return_special_tokens_mask": ("special_tokens_mask", "special_tokens_mask"),
    "return_offsets_mapping": ("offset_mapping", "offsets"),
}


@dataclass
class TokenRow:
    """The tokens of one text, while they are collected."""

    ids: list[int] = field(default_factory=list)
    offsets: list[list[int]] = field(default_factory=list)
    words: list[int] = field(default_factory=list)

    def next_word(self) -> int:
        """Return the number of a word that would follow."""
        return self.words[-1] + 1 if self.words else 0

    def order_starts(self) -> None:
        """Let no token start after a later one, as an operator does that acts on the end of its word."""
        for place in reversed(range(len(self.offsets) - 1)):
            self.offsets[place][0] = min(self.offsets[place][0], self.offsets[place + 1][0])

    def encoding(self, names: list[str], type_id: int) -> Encoding:
        """Return the row as an `Encoding`, which can only be filled from its pickled form."""
        constants = {"type_ids": type_id, "special_tokens_mask": 0, "attention_mask": 1}
        state = {name: [value] * len(self.ids) for name, value in constants.items()}
        state |= vars(self) | {"tokens": names, "overflowing": [], "sequence_ranges": {}}
        encoding = Encoding()
        encoding.__setstate__(json.dumps(state).encode())
        return encoding


def examples_of(text: Any, text_pair: Any, *, is_split_into_words: bool) -> tuple[list[Sequence[Any]], bool]:
    """Return the one or two texts of each example of a call, and whether the call is a batch."""

    def is_one_text(value: Any) -> bool:
        if not isinstance(value, list | tuple):
            return True
        return is_split_into_words and not (value and isinstance(value[0], list | tuple))

    if is_one_text(text):
        return [[text, text_pair] if text_pair else [text]], False
    if text_pair is not None:
        if is_one_text(text_pair) or len(text_pair) != len(text):
            raise FzError("`text` is a batch, so `text_pair` must be a batch of the same length.")
        return list(zip(text, text_pair, strict=True)), True
    examples = [[example] if is_one_text(example) else example for example in text]
    if any(len(example) not in (1, 2) for example in examples):
        raise FzError("An example is one text or a pair. For lists of words, pass is_split_into_words=True.")
    return examples, True


def special_token_template(tokenizer: Any) -> TemplateProcessing:
    """Return what `tokenizer.build_inputs_with_special_tokens` does, in the form of `tokenizers`."""
    single = tokenizer.build_inputs_with_special_tokens([_FIRST])
    pair = tokenizer.build_inputs_with_special_tokens([_FIRST], [_SECOND])
    specials = [
        {"id": f"id{index}", "ids": [index], "tokens": [tokenizer.convert_ids_to_tokens(index)]}
        for index in sorted(set(pair) - {_FIRST, _SECOND})
    ]

    def spelled(pattern: list[int]) -> list[str]:
        parts = [{_FIRST: "$A", _SECOND: "$B"}.get(index, f"id{index}") for index in pattern]
        return [f"{part}:{int(place >= len(single))}" for place, part in enumerate(parts)]

    return TemplateProcessing(single=spelled(single), pair=spelled(pair), special_tokens=specials)


def joiner(tokenizer: Any, strategy: str, max_length: int | None, stride: int) -> Tokenizer:
    """Return an empty tokenizer whose `post_process` truncates an example and joins its texts."""
    empty = Tokenizer(models.BPE())
    empty.post_processor = special_token_template(tokenizer)
    if strategy != "do_not_truncate" and max_length is not None:
        empty.enable_truncation(max_length, stride=stride, strategy=strategy, direction=tokenizer.truncation_side)
    return empty


def pad_encodings(
    tokenizer: Any, encodings: list[Encoding], length: int | None, multiple: int | None, side: str
) -> None:
    """Pad to `length`, or else to the longest."""
    length = max(map(len, encodings), default=0) if length is None else length
    length += -length % (multiple or 1)
    filler = {"pad_id": tokenizer.pad_token_id, "pad_token": tokenizer.pad_token}
    for encoding in encodings:
        encoding.pad(length, direction=side, pad_type_id=tokenizer.pad_token_type_id, **filler)


def batch_encoding(encodings: list[Encoding], wanted: dict[str, Any], *, is_batch: bool) -> BatchEncoding:
    """Return the result of a call, whose `return_...` options are `wanted`."""
    overflows, tensor_type = wanted["return_overflowing_tokens"], wanted["return_tensors"]
    windows = [[encoding, *encoding.overflowing] if overflows else [encoding] for encoding in encodings]
    rows = [row for example in windows for row in example]
    columns: dict[str, Any] = {"input_ids": [row.ids for row in rows]}
    for option, (key, attribute) in COLUMNS.items():
        if wanted[option]:
            columns[key] = [getattr(row, attribute) for row in rows]
    if not (is_batch or overflows or tensor_type):
        columns = {key: column[0] for key, column in columns.items()}
    if wanted["return_length"]:
        columns["length"] = [len(row) for row in rows]
    if overflows:
        columns["overflow_to_sample_mapping"] = [number for number, example in enumerate(windows) for _ in example]
    return BatchEncoding(columns, rows, tensor_type=tensor_type)
