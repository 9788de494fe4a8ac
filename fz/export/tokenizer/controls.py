"""Tell a `[SEP]` that stands for the token from one that is ordinary text, and find added tokens in a text."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tokenizers import AddedToken, Tokenizer, models

from fz.tokenizers.vocabulary import FIRST_BYTE_ID, RESERVED_NAMES

OWN_NAMES = RESERVED_NAMES[:FIRST_BYTE_ID]
_OWN_NAME = re.compile("|".join(map(re.escape, OWN_NAMES)))
_DISGUISE = "\ufdd0"  # a noncharacter, which Unicode sets aside for use inside a program
_DISGUISED_NAME = re.compile(_OWN_NAME.pattern.replace(r"\[", _DISGUISE), re.IGNORECASE)


class ControlText(str):
    """A text that knows where its `[SEP]` and `[PAD]` stand for tokens, and still does after `+`.

    It comes from `tokenizer.eos_token` and from a chat template.
    """

    controls: frozenset[int]

    def __new__(cls, text: str, controls: Iterable[int] = ()) -> "ControlText":
        self = super().__new__(cls, text)
        self.controls = frozenset(controls)
        return self

    def __add__(self, other: str) -> str:
        return _joined(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> str:
        return _joined(other, self) if isinstance(other, str) else NotImplemented


def controls_of(text: str) -> frozenset[int]:
    """Return the places at which `[SEP]` and `[PAD]` stand for tokens."""
    return text.controls if isinstance(text, ControlText) else frozenset()


def _joined(left: str, right: str) -> ControlText:
    moved = [len(left) + place for place in controls_of(right)]
    return ControlText("".join([left, right]), [*controls_of(left), *moved])


def disguised(value: Any) -> Any:
    """Hide each `[SEP]` and `[PAD]` that is ordinary text in the input of a chat template. Lengths stay the same."""
    if isinstance(value, str):
        controls = controls_of(value)
        return _OWN_NAME.sub(lambda name: name[0] if name.start() in controls else _DISGUISE + name[0][1:], value)
    if isinstance(value, Mapping):
        return {key: disguised(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [disguised(item) for item in value]
    return disguised(value.messages) if hasattr(value, "messages") else value


def undisguised(rendered: str) -> ControlText:
    """Undo `disguised` in what a template wrote. The names that were not hidden are the template's own."""
    controls = [name.start() for name in _OWN_NAME.finditer(rendered)]
    return ControlText(_DISGUISED_NAME.sub(lambda name: "[" + name[0][1:], rendered), controls)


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
