"""Truncate, pad and lay out encoded texts as a fast tokenizer does, by handing them to `tokenizers`."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from tokenizers import Encoding, Tokenizer, models
from tokenizers.processors import TemplateProcessing

from fz.errors import FzError

_FIRST, _SECOND = -1, -2  # stand for the texts in a pattern of ids
# The option that asks for a column: its key in the result, and its attribute of an `Encoding`.
COLUMNS = {
    "return_token_type_ids": ("token_type_ids", "type_ids"),
    "return_attention_mask": ("attention_mask", "attention_mask"),
    "return_special_tokens_mask": ("special_tokens_mask", "special_tokens_mask"),
    "return_offsets_mapping": ("offset_mapping", "offsets"),
}


class LazyEncodings(Sequence[Encoding]):
    """The encodings of a result, made when `word_ids`, `char_to_token` or the like first asks for them."""

    def __init__(self, make: Callable[[], list[Encoding]], count: int) -> None:
        self._make, self._count = cache(make), count

    def __getitem__(self, index: Any) -> Any:
        return self._make()[index]

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self._make(),)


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


class BatchLayout:
    """What one call asks for beside the ids: special tokens, truncation and padding."""

    def __init__(self, tokenizer: Any, add_special_tokens: bool) -> None:
        self._add_special_tokens = add_special_tokens
        self._joiner = Tokenizer(models.BPE())  # with no vocabulary, for its `post_process` alone
        self._joiner.post_processor = special_token_template(tokenizer)
        self._padding: dict[str, Any] | None = None
        self._length: int | None = None
        self._multiple = 1

    def truncate(self, max_length: int, **options: Any) -> None:
        """Truncate each example, with the options of `Tokenizer.enable_truncation`."""
        self._joiner.enable_truncation(max_length, **options)

    def pad(self, length: int | None, multiple: int | None, **options: Any) -> None:
        """Pad to `length`, or else to the longest, with the options of `Encoding.pad`."""
        self._length, self._multiple, self._padding = length, multiple or 1, options

    def windows(self, examples: list[list[Encoding]], *, overflowing: bool) -> list[list[Encoding]]:
        """Join the texts of each example, and return its first window or all of them."""
        join = partial(self._joiner.post_process, add_special_tokens=self._add_special_tokens)
        joined = [join(*texts) for texts in examples]
        if self._padding is not None:
            length = max(map(len, joined), default=0) if self._length is None else self._length
            for encoding in joined:
                encoding.pad(length + -length % self._multiple, **self._padding)
        return [[encoding, *encoding.overflowing] if overflowing else [encoding] for encoding in joined]


def result_columns(windows: list[list[Encoding]], wanted: dict[str, Any], *, is_batch: bool) -> dict[str, Any]:
    """Return the content of the result of a call, whose `return_...` options are `wanted`."""
    rows = [row for example in windows for row in example]
    columns: dict[str, Any] = {"input_ids": [row.ids for row in rows]}
    for option, (key, attribute) in COLUMNS.items():
        if wanted[option]:
            columns[key] = [getattr(row, attribute) for row in rows]
    if not (is_batch or wanted["return_overflowing_tokens"] or wanted["return_tensors"]):
        columns = {key: column[0] for key, column in columns.items()}
    if wanted["return_length"]:
        columns["length"] = [len(row) for row in rows]
    if wanted["return_overflowing_tokens"]:
        columns["overflow_to_sample_mapping"] = [number for number, example in enumerate(windows) for _ in example]
    return columns
