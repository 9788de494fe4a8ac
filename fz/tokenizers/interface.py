"""The Tokenizer interface: all that training, scoring and generation know of a tokenizer."""

import math
from abc import abstractmethod
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from fz.codec.codec import Codec
from fz.codec.instructions import RESERVED, Operator
from fz.codec.unicode import without_accents
from fz.runtime.storage import write_json

FORMAT_VERSION = 5  # as `TOKENIZER_VERSION` of fz/migrate.py, which an export does not carry
UNLIMITED = np.iinfo(np.int16).max  # as `tokens_left` of a constraint; as a cost, that of a token never allowed
FILE_NAME = "fz_tokenizer.json"  # not tokenizer.json, which other libraries would read without the codec

_WITHOUT_OPERATORS = dict.fromkeys(RESERVED)


class Aligned(NamedTuple):
    """A text's ids, and the range of characters of each. Both ends rise from token to token.

    An operator or a parameter has an empty range at the start of its piece. A repeat stands for the copies that
    it adds, and each byte of a character for that character.
    """

    ids: list[int]
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def from_ends(cls, ids: list[int], ends: Iterable[int]) -> Self:
        """Let each token begin where the last one ended."""
        edges = np.maximum.accumulate([0, *ends])
        return cls(ids, np.minimum(edges[:-1], edges[1:] - 1).clip(min=0), edges[1:])


class Part(NamedTuple):
    """One part of an id: its value is `id // stride % size`, and its entries begin at `first_entry`."""

    size: int
    stride: int
    first_entry: int


def head_step_widths(num_parts: int) -> list[float]:
    """Return the width of a model's MLP between each two parts of an id, as a multiple of its own."""
    return [0.5 if index else 2.0 for index in range(num_parts - 1)]


class TokenIndex:
    """Finds the entries that might spell some text, by their letters alone: without case, accents or operators."""

    def __init__(self, spellings: Mapping[int, str]) -> None:
        self._entries: dict[str, list[int]] = defaultdict(list)
        for entry, spelling in spellings.items():
            if spelling:
                self._entries[_letters(spelling)].append(entry)
        self._keys = sorted(self._entries)

    def find(self, *texts: str, shorter: bool) -> np.ndarray:
        """Return the entries that may hold all of one of `texts` or, if `shorter`, its start."""
        keys: set[str] = set()
        for letters in set(map(_letters, texts)):
            first, stop = (bisect_left(self._keys, edge) for edge in (letters, letters + "\U0010ffff"))
            keys.update(self._keys[first:stop])
            keys.update(letters[:end] for end in range(len(letters) if shorter else 0))
        return np.array(sorted(entry for key in keys for entry in self._entries.get(key, ())), np.int64)


def _letters(text: str) -> str:
    return without_accents(text.translate(_WITHOUT_OPERATORS).casefold())


class Constraint(Protocol):
    """Says which ids keep a sequence well formed. Its states are hashable, and mean nothing to the caller.

    A model may choose an id in several parts. `allows` and `allowed` are then asked about the entries of one part, and
    `chosen` holds the parts before it. `banned` has the entries of each part that hold a masked operator.
    """

    banned: Sequence[Sequence[int]]

    def after(self, ids: Iterable[int]) -> Any: ...

    def advance(self, state: Any, token: int) -> Any: ...

    def allows(self, state: Any, token: int, tokens_left: int, chosen: tuple[int, ...] = ()) -> bool: ...

    def allowed(self, state: Any, tokens_left: int, chosen: tuple[int, ...] = ()) -> np.ndarray: ...


class TokenizerProtocol(Protocol):
    """Maps text to ids, one for each position of a model, and back.

    A new kind is a subclass in a module of `fz/tokenizers/`, which `--data.tokenizer KIND` then finds. It sets `kind`,
    `vocab_size` and `sep_id`, and defines `encode` and `decode`. All else has a default. One that learns from the
    corpus also defines `learn`, `state` and `from_state`. It must pickle, and give the same ids in every process.
    One whose ids a model chooses in several parts also states `part_sizes`, whose sum is its `vocab_size`.

    Attributes:
        kind: Its name in settings and in stored files.
        vocab_size: The number of entries. Each needs a vector in a model.
        sep_id: Ends a document. `encode` never gives it, and it decodes to nothing.
        pad_id: Fills a row, if there is such an id.
        normalize: Whether it is given, and gives back, text in NFC.
        codec: The codec whose operators its tokens may hold.
        has_codec: Whether it was learned under `codec`, so that `data.codec` and `data.vocab_size` describe it.
        dropped_flags: The flags of the codec whose operators did not pay on the training text.
        num_endings: How many word endings it chose to have.
        joins_words: Whether an id may span words, so that a prompt often ends inside one.
        has_open_ids: Whether `candidates` gives open ids.
        wrapped: The `transformers` tokenizer that it stands for, if any.
        prefix_entries: The entries that are a run of signs and small words, and not a piece of a word.
    """

    kind: ClassVar[str]
    vocab_size: int
    sep_id: int
    pad_id: int | None = None
    normalize: bool = True
    codec: Codec = Codec.preset("baseline")
    has_codec: ClassVar[bool] = False
    dropped_flags: tuple[str, ...] = ()
    num_endings: int = 0
    joins_words: bool = False
    has_open_ids: ClassVar[bool] = False
    wrapped: Any = None
    prefix_entries: range = range(0)

    @abstractmethod
    def encode(self, text: str) -> list[int]:
        """Return the ids of `text`, with no special token added."""

    @abstractmethod
    def decode(self, ids: Iterable[int], errors: Literal["strict", "ignore"] = "strict") -> str:
        """Return the text of `ids`. They may end inside a character, which is dropped.

        Under `strict`, ids that no text has may raise `MalformedStreamError` or `UnicodeDecodeError`.
        """

    @property
    def start_id(self) -> int:
        """The id that a model reads before a document."""
        return self.sep_id

    @cached_property
    def num_ids(self) -> int:
        """What all ids are below. It passes `vocab_size` where an id is made of several entries."""
        return math.prod(self.part_sizes)

    @property
    def part_sizes(self) -> tuple[int, ...]:
        """The number of entries in each part of an id, in the order in which a model chooses them."""
        return (self.vocab_size,)

    @cached_property
    def layout(self) -> tuple[Part, ...]:
        """Where each part stands in an id. By default the last part changes fastest, as in a number."""
        sizes = self.part_sizes
        return tuple(Part(size, math.prod(sizes[at + 1 :]), sum(sizes[:at])) for at, size in enumerate(sizes))

    def parts(self, token: int) -> tuple[int, ...]:
        """Return the value of each part of an id. An open id (see `candidates`) has only its first ones."""
        count, token = divmod(token, self.num_ids)
        return tuple([token // stride % size for size, stride, _ in self.layout[: count or None]])

    def id_of(self, parts: Sequence[int]) -> int:
        """Invert `parts`."""
        token = sum(value * part.stride for value, part in zip(parts, self.layout, strict=False))
        return token + self.num_ids * (len(parts) % len(self.layout))

    def entries(self, ids: np.ndarray) -> np.ndarray:
        """Return the entries of the vocabulary that the ids of a text are made of, in any order."""
        return np.concatenate([first + ids // stride % size for size, stride, first in self.layout])

    @property
    def description(self) -> str:
        """What messages call it."""
        return f"the {self.kind} tokenizer"

    def encode_batch(self, texts: Iterable[str]) -> list[list[int]]:
        """Return the ids of each of `texts`."""
        return [self.encode(text) for text in ([texts] if isinstance(texts, str) else texts)]

    def align(self, text: str) -> Aligned:
        """Encode `text`, which is normalised already, and say which of its characters each id stands for."""
        ids, ends, done, num_chars = self.encode(text), [], 0, 0
        for count in range(1, len(ids) + 1):
            if piece := self.decode(ids[done:count], errors="ignore"):
                done, num_chars = count, num_chars + len(piece)
            ends.append(num_chars + (not piece))
        return Aligned.from_ends(ids, np.minimum(ends, len(text)).astype(int))

    def count_chars(self, ids: list[int]) -> int:
        """Return how many characters the last `ids` of a text stand for."""
        return len(self.decode(ids, errors="ignore"))

    def spellings(self) -> list[str]:
        """Return each entry's text, with its operators. A special token, or a part of a character, spells nothing."""
        return self._decoded_alone() if len(self.part_sizes) == 1 else [""] * self.vocab_size

    def id_spellings(self) -> dict[int, str]:
        """Return the ids in which a text can end, with what `stream` gives for each."""
        return dict(enumerate(self.spellings() if len(self.part_sizes) == 1 else self._decoded_alone()))

    def byte_lengths(self) -> np.ndarray:
        """Return the UTF-8 bytes of each entry's text."""
        return np.array([len(spelling.encode()) for spelling in self.spellings()])

    def byte_ids(self) -> dict[int, int]:
        """Return the id of each byte that has one."""
        return {}

    def old_parts(self, old: "TokenizerProtocol") -> list[list[int]] | None:
        """If this is `old` with further entries after its own, return the ids that `old` has for each of those."""
        return None

    def stream(self, ids: Iterable[int]) -> str:
        """Return what `ids` spell before any operator is applied."""
        return self.decode(ids, errors="ignore")

    def candidates(self, text: str, *, shorter: bool) -> np.ndarray:
        """Return the ids that may spell `text` and go on or, if `shorter`, spell its start. Only decoding can tell.

        With `has_open_ids`, all those whose first k parts spell `text` already may be given as one *open* id, which
        is k × `num_ids` above the first of them. It decodes to those parts, and a `Prediction` gives it the sum of
        their probabilities. It can only end a sequence: no model reads it.
        """
        return self._index.find(text, self.codec.encode(text), shorter=shorter)

    def may_be_regrouped(self, token: int) -> bool:
        """Tell whether later text can give this id's text to other ids, by way of the ids between."""
        return False

    def constraint(self, masked: Collection[Operator] = ()) -> Constraint | None:
        """Return the rules of generation, with the `masked` operators banned; or None, if any id may follow any."""
        return None

    def has_same_ids(self, other: "TokenizerProtocol") -> bool:
        """Tell whether each id means the same in `other`."""
        return self.kind == other.kind and self.state() == other.state()

    @classmethod
    def learn(cls, documents: Iterable[str], vocab_size: int) -> Self:
        """Return the tokenizer for a run with this training text and this `data.vocab_size`."""
        return cls()

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint stores of it, in the values of JSON. A subclass adds keys of its own."""
        return {"format_version": FORMAT_VERSION, "kind": self.kind}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Invert `state`."""
        return cls()

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tokenizer into `folder`."""
        write_json(Path(folder) / FILE_NAME, self.state())

    def _decoded_alone(self) -> list[str]:
        before = self.encode("a")  # some tokenizers drop the space that begins a text
        start = len(self.decode(before))
        texts = (self.decode([*before, token], errors="ignore")[start:] for token in range(self.num_ids))
        return ["" if "\ufffd" in text else text for text in texts]

    @cached_property
    def _index(self) -> TokenIndex:
        return TokenIndex(self.id_spellings())
