"""The tokenizer of `compound`: a position is a prefix, a base and a case, in one id, and decodes by itself."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from fz.codec.codec import visible
from fz.codec.instructions import Operator
from fz.codec.unicode import normalized
from fz.errors import FzError
from fz.tokenizers.bases import Bases
from fz.tokenizers.codec_tokenizer import CodecTokenizer, stream_text
from fz.tokenizers.interface import Aligned, Constraint, Part
from fz.tokenizers.prefixes import Joiner
from fz.tokenizers.vocabulary import CASES, FIRST_BYTE_ID, FIRST_TEXT_ID, PAD_ID

_LAST_CHAR = "\U0010ffff"
_ANY_BASE = "a"  # stands for the base that follows a prefix, which is nearly always a word


class CompoundTokenizer(CodecTokenizer):
    """What `Tokenizer.train` and `Tokenizer.load` give for a codec with `prefixes`.

    An id is `(prefix × 3 + case) × num_bases + base`, so it can be far above `vocab_size`, which counts the entries of
    the three parts. Those are numbered in the order bases, prefixes, cases. Prefix 0 is empty, and case 0 is lower.
    """

    kind = "compound"
    has_open_ids = True

    def _build(self) -> list[str]:
        self._bases, self._prefixes = Bases(self.vocabulary), ["", *self.vocabulary.prefixes]
        self._joiner = Joiner(self._bases, self.vocabulary)
        self._num_bases = len(self._bases.names)
        self._num_units = len(CASES) * self._num_bases
        self._bytes_of = lru_cache(maxsize=1 << 16)(self._spell)
        self.prefix_entries = range(self._num_bases, self._num_bases + len(self._prefixes))
        return [*self._bases.names, *self._prefixes, *CASES]

    @property
    def part_sizes(self) -> tuple[int, ...]:
        """How many prefixes, bases and cases there are."""
        return len(self._prefixes), self._num_bases, len(CASES)

    @cached_property
    def layout(self) -> tuple[Part, ...]:
        """Where the prefix, the base and the case stand in an id, and among the entries."""
        prefixes = Part(len(self._prefixes), self._num_units, self.prefix_entries.start)
        return prefixes, Part(self._num_bases, 1, 0), Part(len(CASES), self._num_bases, self.prefix_entries.stop)

    def encode(self, text: str) -> list[int]:
        """Return an id for each position of `text`, with no special token added."""
        return self._joiner.join(self._bases.encode(normalized(text, nfc=self.normalize))).tolist()

    def decode(self, ids: Iterable[int], errors: Literal["strict", "ignore"] = "strict") -> str:
        """Return the text of `ids`, without special tokens. With `errors="ignore"`, drop bytes that are no text."""
        ids = list(map(int, ids))
        limit = self.num_ids + len(self._prefixes)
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
        """Return the text of each base and prefix. Special tokens, bytes and cases have none."""
        return [""] * FIRST_TEXT_ID + self.names[FIRST_TEXT_ID : -len(CASES)] + [""] * len(CASES)

    def id_spellings(self) -> dict[int, str]:
        """Return each open id with its prefix and a word. Whole ids are too many to list."""
        return {self.num_ids + index: prefix + _ANY_BASE for index, prefix in enumerate(self._prefixes)}

    def byte_lengths(self) -> np.ndarray:
        """Return the UTF-8 bytes of each id's text."""
        prefixes = np.array([len(prefix.encode()) for prefix in self._prefixes], np.uint16)
        return (
            prefixes[:, None] + np.array([len(self._spell(unit)) for unit in range(self._num_units)], np.uint16)
        ).ravel()

    def stream(self, ids: Iterable[int]) -> str:
        """Return the operator stream of each position's text."""
        data = b"".join(self._stream_bytes(int(token)) for token in ids)
        return data.decode(errors="ignore")

    def candidates(self, text: str, *, shorter: bool) -> np.ndarray:
        """Return the ids that spell `text` and may go on or, if `shorter`, its start. Those of a prefix are one."""
        texts, units = self._sorted_units
        found = [np.empty(0, np.int64)]
        for index, prefix in enumerate(self._prefixes):
            if prefix.startswith(text):
                found.append(np.array([self.num_ids + index]))
            elif text.startswith(prefix):
                rest = text[len(prefix) :]
                ends = range(1, min(len(rest), self._widths.max() + 1) if shorter else 0)
                for low, high in [(rest, rest + _LAST_CHAR), *((rest[:end], rest[:end] + "\0") for end in ends)]:
                    found.append(index * self._num_units + units[bisect_left(texts, low) : bisect_left(texts, high)])
        return np.sort(np.concatenate(found))

    def constraint(self, masked: Collection[Operator] = ()) -> Constraint:
        """Return the rules that keep bytes to whole characters, with the `masked` operators banned."""
        names = {operator.name for operator in masked}
        banned = [
            index
            for index, prefix in enumerate(self._prefixes)
            if any(operator.char in self.codec.encode(prefix) for operator in masked)
        ]
        return CompoundGrammar(self, [banned, [], [index for index, case in enumerate(CASES) if case in names]])

    def name_of(self, token: int) -> str:
        """Return an id's parts on one line, such as `,␣and␣the␣ + TITLE queen`."""
        prefix, base, case = self.parts(token)
        word = f"{CASES[case]} {visible(self.names[base])}".removeprefix(" ")
        return f"{visible(self._prefixes[prefix])} + {word}" if prefix else word

    def _widths_of(self, ids: list[int]) -> np.ndarray:
        prefixes, units = np.divmod(np.array(ids, np.int64), self._num_units)
        return self._widths[self._num_bases + prefixes] + self._widths[units % self._num_bases]

    def _spell(self, token: int) -> bytes:
        prefix, *rest = self.parts(token)
        before = self._prefixes[prefix].encode()
        if rest and FIRST_BYTE_ID <= rest[0] < FIRST_TEXT_ID:
            return before + bytes([rest[0] - FIRST_BYTE_ID])
        return before + (self._bases.text_of(token % self._num_units).encode() if rest else b"")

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
    def _sorted_units(self) -> tuple[list[str], np.ndarray]:
        spelled = sorted((self._bases.text_of(unit), unit) for unit in range(self._num_units))
        return [text for text, _ in spelled], np.array([unit for _, unit in spelled])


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
        is_special = len(chosen) == 2 and chosen[1] < FIRST_TEXT_ID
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
