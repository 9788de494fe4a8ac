"""The half of an export's tokenizer that turns text into ids: added tokens, chat templates, offsets and padding."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from tokenizers import AddedToken, Encoding, Tokenizer, models
from transformers import BatchEncoding, PreTrainedTokenizer
from transformers.tokenization_utils_base import TruncationStrategy
from transformers.utils import PaddingStrategy

from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.export.tokenizer.batches import COLUMNS, BatchLayout, LazyEncodings, examples_of, result_columns
from fz.export.tokenizer.offsets import Locator, Stretch, bare_encoding
from fz.tokenizers.codec_tokenizer import CodecTokenizer

# A tokenizer of `transformers` makes a token of each special name in a text. Under these names for ids 0 and 1, a chat
# template can write the tokens, and a literal `[SEP]` stays text.
SPECIAL_NAMES = ("<|fz_pad|>", "<|fz_sep|>")
_RETURN_OPTIONS = (*COLUMNS, "return_overflowing_tokens", "return_length", "return_tensors")
_PATTERNS = {(False, False): "none", (True, False): "bos", (False, True): "eos", (True, True): "bos_eos"}


def exported_names(tokenizer: CodecTokenizer) -> list[str]:
    """Return the name of each entry, as other programs see it."""
    return [*SPECIAL_NAMES, *tokenizer.names[len(SPECIAL_NAMES) :]]


class AddedTokenFinder:
    """Finds added tokens with the code of `tokenizers`, so that `lstrip`, `rstrip` and `single_word` mean the same."""

    def __init__(self, tokens: Mapping[int, AddedToken]) -> None:
        self._matcher = Tokenizer(models.WordLevel({"": 0}, unk_token=""))
        self._spellings: dict[str, int] = {}
        for index, token in tokens.items():
            forms = [unicodedata.normalize(form, token.content) for form in ("NFC", "NFD") if token.normalized]
            for spelling in [*forms, token.content]:
                edges = {"single_word": token.single_word, "lstrip": token.lstrip, "rstrip": token.rstrip}
                self._matcher.add_tokens([AddedToken(spelling, normalized=token.normalized, **edges)])
                self._spellings[spelling] = index
        self._ids = {self._matcher.token_to_id(spelling): index for spelling, index in self._spellings.items()}

    def find(self, text: str) -> Iterator[tuple[int, int, int]]:
        """Yield the id, the start and the end of each added token in `text`."""
        if any(spelling in text for spelling in self._spellings):
            found = self._matcher.encode(text)
            for number, (start, end) in zip(found.ids, found.offsets, strict=True):
                if number in self._ids:
                    yield self._ids[number], start, end


class EncodingTokenizer(PreTrainedTokenizer):
    """Takes the options of a fast tokenizer and gives its results, over fz's ids.

    It pads on the right, as training needs. But a stock model generates rightly only after padding on the left. So
    unless a side is stated, a call that makes one batch of tensors does that, and gives their `position_ids` too.
    """

    def __init__(self, tokenizer: CodecTokenizer, names: Sequence[str], **options: Any) -> None:
        self._fz, self._locator = tokenizer, Locator(tokenizer, names)
        self._finders: dict[bool, AddedTokenFinder] = {}
        ends = {name: options.pop(name) for name in ("add_bos_token", "add_eos_token") if name in options}
        super().__init__(**options)
        if "padding_side" not in options:
            del self.padding_side  # the class has the default, so one of its own has been stated
        self.init_kwargs["special_tokens_pattern"] = self.special_tokens_pattern  # so that it is saved
        for name, value in ends.items():
            setattr(self, name, value)

    @property
    def add_bos_token(self) -> bool:
        return self.special_tokens_pattern in ("bos", "bos_eos")

    @add_bos_token.setter
    def add_bos_token(self, value: bool) -> None:
        self.special_tokens_pattern = _PATTERNS[bool(value), self.add_eos_token]

    @property
    def add_eos_token(self) -> bool:
        return self.special_tokens_pattern in ("eos", "bos_eos")

    @add_eos_token.setter
    def add_eos_token(self, value: bool) -> None:
        self.special_tokens_pattern = _PATTERNS[self.add_bos_token, bool(value)]

    def prepare_for_model(self, *arguments: Any, **options: Any) -> Any:
        refuse_unknown({"return_offsets_mapping": options.get("return_offsets_mapping")}, "`prepare_for_model`")
        return super().prepare_for_model(*arguments, **options)

    def tokenize(self, text: str, pair: str | None = None, add_special_tokens: bool = False, **options: Any) -> Any:
        return self(text, pair, add_special_tokens=add_special_tokens, **{"verbose": False} | options).tokens()

    def apply_chat_template(self, conversation: Any, *arguments: Any, **options: Any) -> Any:
        """Apply a template, with the assistant's mask right also where the spans of tokens overlap."""
        # transformers 5.17 ignores the first, and with the second it would leave out tokens whose spans overlap.
        if not hasattr(self, "sanitize_control_tokens"):
            newer = {name: options.get(name) for name in ("sanitize_control_tokens", "return_assistant_tokens_mask")}
            refuse_unknown(newer, "this old `transformers` in the chat template")
        call = {"ordered_offsets": options.get("return_assistant_tokens_mask", False)}
        options["tokenizer_kwargs"] = call | (options.get("tokenizer_kwargs") or {})
        return super().apply_chat_template(conversation, *arguments, **options)

    def _add_tokens(self, new_tokens: Any, special_tokens: bool = False) -> int:
        self._finders = {}
        return super()._add_tokens(new_tokens, special_tokens)

    def _encode_plus(  # type: ignore[override]
        self,
        text: Any,
        text_pair: Any = None,
        add_special_tokens: bool = True,
        padding_strategy: PaddingStrategy = PaddingStrategy.DO_NOT_PAD,
        truncation_strategy: TruncationStrategy = TruncationStrategy.DO_NOT_TRUNCATE,
        max_length: int | None = None,
        stride: int = 0,
        is_split_into_words: bool = False,
        pad_to_multiple_of: int | None = None,
        padding_side: str | None = None,
        verbose: bool = True,
        **options: Any,
    ) -> BatchEncoding:
        wanted = {name: options.pop(name, None) for name in _RETURN_OPTIONS}
        for option, (key, _) in COLUMNS.items():
            wanted[option] = key in self.model_input_names if wanted[option] is None else wanted[option]
        reading = {"sanitize_control_tokens": options.pop("sanitize_control_tokens", False)}
        reading["split_special_tokens"] = options.pop("split_special_tokens", self.split_special_tokens)
        ordered = options.pop("ordered_offsets", False)  # the assistant's mask reads the offsets in one pass
        refuse_unknown(options, "a call")

        read = partial(self._stretches_of_words if is_split_into_words else self._stretches, **reading)
        texts, is_batch = examples_of(text, text_pair, is_split_into_words=is_split_into_words)
        examples = [list(map(read, example)) for example in texts]
        layout = BatchLayout(self, add_special_tokens)
        if truncation_strategy != TruncationStrategy.DO_NOT_TRUNCATE and max_length is not None:
            layout.truncate(
                max_length, stride=stride, strategy=truncation_strategy.value, direction=self.truncation_side
            )
        is_for_a_model = padding_strategy == PaddingStrategy.LONGEST and wanted["return_tensors"]
        if moves_left := is_for_a_model and not (padding_side or "padding_side" in vars(self)):
            padding_side = "left"
        if padding_strategy != PaddingStrategy.DO_NOT_PAD:
            length = max_length if padding_strategy == PaddingStrategy.MAX_LENGTH else None
            filler = {"pad_id": self.pad_token_id, "pad_token": self.pad_token, "pad_type_id": self.pad_token_type_id}
            layout.pad(length, pad_to_multiple_of, direction=padding_side or self.padding_side, **filler)

        def windows_by(make: Callable[..., Encoding]) -> list[list[Encoding]]:
            encodings = [[make(part, type_id) for type_id, part in enumerate(example)] for example in examples]
            return layout.windows(encodings, overflowing=wanted["return_overflowing_tokens"])

        located = partial(self._locator.encoding, ordered=ordered)
        windows = windows_by(located if wanted["return_offsets_mapping"] else bare_encoding)
        for first, *_ in windows:
            self._eventual_warn_about_too_long_sequence(first.ids, max_length, verbose)
        columns = result_columns(windows, wanted, is_batch=is_batch)
        if moves_left and not all(all(row) for row in columns.get("attention_mask", ())):
            columns["position_ids"] = (np.cumsum(columns["attention_mask"], 1) - 1).clip(min=0).tolist()
        return BatchEncoding(
            columns,
            LazyEncodings(lambda: list(chain(*windows_by(located))), sum(map(len, windows))),
            tensor_type=wanted["return_tensors"],
            n_sequences=max(map(len, examples), default=1),
        )

    def _stretches_of_words(self, words: Any, **reading: Any) -> list[Stretch]:
        numbered = enumerate([words] if isinstance(words, str) else words)
        return [part._replace(word=number) for number, word in numbered for part in self._stretches(word, **reading)]

    def _stretches(self, text: str, *, sanitize_control_tokens: bool, split_special_tokens: bool) -> list[Stretch]:
        normalized(text, nfc=False)  # refuses what is no text
        if sanitize_control_tokens:
            return self._sanitized_stretches(text)
        stretches, done = [], 0
        for index, start, end in self._added_tokens_in(text, split_special_tokens):
            stretches.append(Stretch(self._fz.encode(text[done:start]), text[done:start], done))
            stretches.append(Stretch([index], text[start:end], start, self._added_tokens_decoder[index].content))
            done = end
        return [*stretches, Stretch(self._fz.encode(text[done:]), text[done:], done)]

    def _sanitized_stretches(self, marked_chat: str) -> list[Stretch]:
        """Let `transformers` read the marks that it has put around special tokens in messages. It gives no spans."""
        ids = PreTrainedTokenizer._encode_plus(
            self, marked_chat, add_special_tokens=False, verbose=False, sanitize_control_tokens=True
        )["input_ids"]
        return [Stretch([index], "", 0, name) for index, name in zip(ids, self.convert_ids_to_tokens(ids), strict=True)]

    def _added_tokens_in(self, text: str, split_special_tokens: bool) -> Iterator[tuple[int, int, int]]:
        with_specials = not split_special_tokens
        if with_specials not in self._finders:
            added = {index: t for index, t in self.added_tokens_decoder.items() if with_specials or not t.special}
            self._finders[with_specials] = AddedTokenFinder(added)
        return self._finders[with_specials].find(text)


def refuse_unknown(options: Mapping[str, Any], where: str) -> None:
    """Refuse each option that asks for something. `transformers` would ignore it."""
    if asked := [name for name, value in options.items() if value is not None and value is not False]:
        raise FzError(f"`{asked[0]}` is not supported by {where} of this tokenizer. Leave it out.")
