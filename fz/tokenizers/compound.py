"""The tokenizer of `compound`: a position is a prefix, a base, a case and perhaps an ending, in one id."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from fz.codec.codec import visible
from fz.codec.instructions import Operator
from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.tokenizers.bases import Bases, with_case
from fz.tokenizers.codec_tokenizer import CodecTokenizer, stream_text
from fz.tokenizers.interface import Aligned, Constraint, Part
from fz.tokenizers.prefixes import Joiner
from fz.tokenizers.vocabulary import CASES, FIRST_BYTE_ID, FIRST_TEXT_ID, PAD_ID

PART_NAMES = ("prefix", "base", "case", "ending")
_LAST_CHAR = "\U0010ffff"
_ANY_BASE = "a"  # stands for the base that follows a prefix, which is nearly always a word


class CompoundTokenizer(CodecTokenizer):
    """What `Tokenizer.train` and `Tokenizer.load` give for a codec with `prefixes`.

    An id is `((ending × prefixes + prefix) × 3 + case) × bases + base`, so it can be far above `vocab_size`, which
    counts the entries of the parts. Those are numbered in the order bases, prefixes, cases, endings. Prefix 0 and
    ending 0 are empty, and case 0 is lower. Where no ending was learned, there is no such part.

    A model chooses the case before the ending, so that the text of the parts so far is always a start of the whole.
    """

    kind = "compound"
    has_open_ids = True

    def _build(self) -> list[str]:
        self._bases, self._prefixes = Bases(self.vocabulary), ["", *self.vocabulary.prefixes]
        self._endings = self._bases.endings if self.vocabulary.endings else []
        self._joiner = Joiner(self._bases, self.vocabulary)
        self._num_bases = len(self._bases.names)
        self._num_units = len(CASES) * self._num_bases
        self._bytes_of = lru_cache(maxsize=1 << 16)(self._spell)
        self.prefix_entries = range(self._num_bases, self._num_bases + len(self._prefixes))
        return [*self._bases.names, *self._prefixes, *CASES, *self._endings]

    @property
    def part_sizes(self) -> tuple[int, ...]:
        """How many prefixes, bases, cases and, if there are any, endings there are."""
        return tuple(part.size for part in self.layout)

    @cached_property
    def layout(self) -> tuple[Part, ...]:
        """Where the parts stand in an id, and among the entries."""
        prefixes = Part(len(self._prefixes), self._num_units, self.prefix_entries.start)
        cases = Part(len(CASES), self._num_bases, self.prefix_entries.stop)
        endings = Part(len(self._endings), prefixes.size * prefixes.stride, cases.first_entry + cases.size)
        return (prefixes, Part(self._num_bases, 1, 0), cases, endings)[: 4 if self._endings else 3]

    def encode(self, text: str) -> list[int]:
        """Return an id for each position of `text`, with no special token added."""
        return self._joiner.join(self._bases.encode(normalized(text, nfc=self.normalize))).tolist()

    def decode(self, ids: Iterable[int], errors: Literal["strict", "ignore"] = "strict") -> str:
        """Return the text of `ids`, without special tokens. With `errors="ignore"`, drop bytes that are no text."""
        ids = list(map(int, ids))
        limit = self.num_ids * len(self.layout)  # with the open ids
        known = [token for token in ids if 0 <= token < limit]
        if len(known) < len(ids) and errors != "ignore":
            raise FzError(f"Token id {min(set(ids) - set(known))} is outside this tokenizer's {self.num_ids:,} ids.")
        return stream_text(b"".join(map(self._bytes_of, known)), errors)

    def align(self, text: str) -> Aligned:
        """Encode `text`, which is normalised already, and say which of its characters each id stands for."""
        ids = self.encode(text)
        return Aligned.from_ends(ids, self._widths_of(ids).cumsum().tolist())

    def count_chars(self, ids: list[int]) -> int:
        """Return how many characters `ids` begin."""
        return int(self._widths_of(ids).sum())

    def spellings(self) -> list[str]:
        """Return the text of each entry. Special tokens, bytes and cases have none."""
        texts = self.names[FIRST_TEXT_ID : self.prefix_entries.stop]
        return [""] * FIRST_TEXT_ID + texts + [""] * len(CASES) + self._endings

    def id_spellings(self) -> dict[int, str]:
        """Return the open id of each prefix, with that and a word. Whole ids are too many to list."""
        return {self.id_of([index]): prefix + _ANY_BASE for index, prefix in enumerate(self._prefixes)}

    def byte_lengths(self) -> np.ndarray:
        """Return the UTF-8 bytes of each entry's text, in lower case."""
        lengths = super().byte_lengths()
        lengths[FIRST_BYTE_ID:FIRST_TEXT_ID] = 1
        return lengths

    def stream(self, ids: Iterable[int]) -> str:
        """Return the operator stream of each position's text."""
        data = b"".join(self._stream_bytes(int(token)) for token in ids)
        return data.decode(errors="ignore")

    def candidates(self, text: str, *, shorter: bool) -> np.ndarray:
        """Return the ids that spell `text` and may go on or, if `shorter`, its start. Many are given as open ones."""
        prefixes, units, endings = self._sorted
        found = [self.num_ids + self._num_units * prefixes.starting_with(text)]
        for prefix, after_prefix in prefixes.starts_of(text):
            if not after_prefix:
                continue
            found.append(self.id_of([prefix, 0, 0]) + units.starting_with(after_prefix, longer=True))
            for unit, rest in units.starts_of(after_prefix):
                own = endings[CASES[unit // self._num_bases] == "UPPER"]
                fitting = [index for index, left in own.starts_of(rest) if left and shorter]
                values = np.concatenate([np.array(fitting, np.int64), own.starting_with(rest)])
                found.append(prefix * self._num_units + unit + values * self.layout[-1].stride)
        return np.sort(np.concatenate(found))

    def may_be_regrouped(self, token: int) -> bool:
        """A run of signs and small words is spelled as a whole."""
        return token < self.layout[0].size * self._num_units and token % self._num_units in self._joiner.light_units

    def constraint(self, masked: Collection[Operator] = ()) -> Constraint:
        """Return the rules that keep bytes to whole characters, with the `masked` operators banned."""
        names = {operator.name for operator in masked}
        banned = [
            index
            for index, prefix in enumerate(self._prefixes)
            if any(operator.char in self.codec.encode(prefix) for operator in masked)
        ]
        return CompoundGrammar(self, [banned, [], [index for index, case in enumerate(CASES) if case in names], []])

    def name_of(self, token: int) -> str:
        """Return an id's parts on one line, such as `,␣and␣the␣ + TITLE queen + -s`."""
        prefix, base, case, ending = (*self.parts(token), 0)[:4]
        word = f"{CASES[case]} {visible(self.names[base])}".removeprefix(" ")
        word += f" + -{self._endings[ending]}" if ending else ""
        return f"{visible(self._prefixes[prefix])} + {word}" if prefix else word

    def _widths_of(self, ids: list[int]) -> np.ndarray:
        return self._widths[self.entries(np.array(ids, np.int64))].reshape(len(self.layout), -1).sum(0)

    def _spell(self, token: int) -> bytes:
        prefix, base, case, ending = (*self.parts(token), 0, 0, 0)[:4]
        before = self._prefixes[prefix].encode()
        if base < FIRST_TEXT_ID:
            return before + (bytes([base - FIRST_BYTE_ID]) if base >= FIRST_BYTE_ID else b"")
        return before + with_case(self.names[base] + self._bases.endings[ending], case).encode()

    def _stream_bytes(self, token: int) -> bytes:
        text = self._bytes_of(token).decode(errors="surrogateescape")
        return self.codec.encode(text).encode(errors="surrogateescape")

    @cached_property
    def _widths(self) -> np.ndarray:
        """How many characters each entry begins."""
        widths = np.array(list(map(len, self.spellings())))
        widths[FIRST_BYTE_ID:FIRST_TEXT_ID] = np.arange(256) & 0xC0 != 0x80
        return widths

    @cached_property
    def _sorted(self) -> tuple["_Texts", "_Texts", list["_Texts"]]:
        """The prefixes, the units with no ending, and the endings in lower and in upper case."""
        units = {unit: text for unit in range(self._num_units) if (text := self._bases.text_of(unit))}
        endings = [[with_case(ending, CASES.index(case)) for ending in self._bases.endings] for case in ("", "UPPER")]
        return _Texts(enumerate(self._prefixes)), _Texts(units.items()), [_Texts(enumerate(own)) for own in endings]


class _Texts:
    """Numbered texts, in the order in which they can be searched."""

    def __init__(self, texts: Iterable[tuple[int, str]]) -> None:
        ordered = sorted((text, number) for number, text in texts)
        self._texts, self._numbers = (
            [text for text, _ in ordered],
            np.array([number for _, number in ordered], np.int64),
        )

    def starting_with(self, text: str, *, longer: bool = False) -> np.ndarray:
        """Return the numbers of those that start with `text`."""
        return self._numbers[
            bisect_left(self._texts, text + "\0" * longer) : bisect_left(self._texts, text + _LAST_CHAR)
        ]

    def starts_of(self, text: str) -> Iterator[tuple[int, str]]:
        """Yield the number of each that `text` starts with, and the rest of `text`."""
        for end in range(len(text) + 1):
            first, stop = (bisect_left(self._texts, text[:end] + edge) for edge in ("", "\0"))
            if first == len(self._texts) or not self._texts[first].startswith(text[:end]):
                return
            yield from ((number, text[end:]) for number in self._numbers[first:stop].tolist())


class CompoundGrammar:
    """Keeps byte tokens to whole characters, and `[SEP]` to its one id. A state is the bytes of an open character."""

    def __init__(self, tokenizer: CompoundTokenizer, banned: Sequence[Sequence[int]]) -> None:
        self._tokenizer, self.banned = tokenizer, banned
        self._mask = lru_cache(maxsize=1 << 10)(self._make_mask)

    def after(self, ids: Iterable[int]) -> bytes:
        """Return the state after a prompt."""
        state = b""
        for token in ids:
            state = self.advance(state, token)
        return state

    def advance(self, state: bytes, token: int) -> bytes:
        """Return the state after an id. Nothing can mend a character that it breaks, so that starts afresh."""
        prefix, base, *_ = (*self._tokenizer.parts(token), PAD_ID)
        if not FIRST_BYTE_ID <= base < FIRST_TEXT_ID:
            return b""
        data = (b"" if prefix else state) + bytes([base - FIRST_BYTE_ID])
        return data if _bytes_missing(data) else b""

    def allows(self, state: bytes, token: int, tokens_left: int, chosen: tuple[int, ...] = ()) -> bool:
        """Tell whether the entry `token` may follow the parts that are `chosen`."""
        return bool(self.allowed(state, tokens_left, chosen)[token])

    def allowed(self, state: bytes, tokens_left: int, chosen: tuple[int, ...] = ()) -> np.ndarray:
        """Return `allows` for each entry of the next part."""
        is_special = len(chosen) >= 2 and chosen[1] < FIRST_TEXT_ID
        return self._mask(state, min(tokens_left, 4), len(chosen), bool(chosen and chosen[0]), is_special)

    def _make_mask(self, state: bytes, tokens_left: int, part: int, has_prefix: bool, is_special: bool) -> np.ndarray:
        mask = np.full(self._tokenizer.part_sizes[part], not (state or is_special))
        if part == 1:
            mask[:FIRST_BYTE_ID] = False
            mask[self._tokenizer.sep_id] = not (state or has_prefix)
            missing = [_bytes_missing(state + bytes([byte])) for byte in range(256)]
            room = 4 if state else tokens_left  # a prompt may leave too few, and then any way on is allowed
            mask[FIRST_BYTE_ID:FIRST_TEXT_ID] = [count is not None and count < room for count in missing]
        else:
            mask[0] = True
        mask[list(self.banned[part])] = False
        return mask


def _bytes_missing(data: bytes) -> int | None:
    """Return how many more bytes make `data` a character, or None if none can."""
    for count in range(4):
        for filler in (b"\x80", b"\xbf"):
            if len((data + filler * count).decode(errors="ignore").encode()) == len(data) + count:
                return count
    return None
