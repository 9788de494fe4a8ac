"""The first stage of `compound`: text to units. A unit is a token of a BPE over lower-cased pieces, its case, and
perhaps an ending."""

import re
from collections.abc import Sequence

import numpy as np
import regex
from tokenizers.models import BPE

from fz.codec.instructions import MAX_PIECE_CHARS
from fz.codec.split import cut
from fz.codec.unicode import add_capital, remove_capital
from fz.tokenizers.chunks import PACKED_ID, ChunkCache, chunk_edges
from fz.tokenizers.vocabulary import CASES, FIRST_BYTE_ID, FIRST_TEXT_ID, Vocabulary

_LOWER, _TITLE, _UPPER = range(len(CASES))
# Only letters merge. A digit or a sign is a base by itself, and most signs end up in prefixes.
_find_runs = regex.compile(r"[\p{L}\p{M}]+|.", regex.DOTALL).findall
_find_ascii_runs = re.compile(r"[A-Za-z]+|.", re.DOTALL).findall  # several times as fast
_find_small = regex.compile(r"\p{Ll}").findall
is_word = regex.compile(r"[\p{L}\p{M}]").match


def with_case(base: str, case: int) -> str:
    """Return the text of a base in one of `CASES`."""
    count = len(base) if case == _UPPER else case
    return "".join([add_capital(char) or char for char in base[:count]]) + base[count:]


def cut_pieces(text: str) -> list[str]:
    """Return the pieces within which BPE may merge."""
    runs = _find_ascii_runs(text) if text.isascii() else _find_runs(text)
    if text.isascii() and text.lower() == text and len(text) <= MAX_PIECE_CHARS:
        return runs
    return [piece for run in runs for piece in cut(run, split_case=True)]


def lowered(piece: str) -> str:
    """Return a piece without the capitals that a case can give back."""
    return piece.lower() if piece.isascii() else "".join([remove_capital(char) or char for char in piece])


def _packed(units: list[int]) -> bytes:
    return b"".join([unit.to_bytes(PACKED_ID.itemsize, "little") for unit in units])


class Bases:
    """Spells text in units. A unit is `(ending × 3 + case) × len(names) + base`, and ending 0 is empty."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.names, self.endings = vocabulary.first_stage_names(), ["", *vocabulary.endings]
        self._ids = {name: index for index, name in enumerate(self.names) if index >= FIRST_TEXT_ID}
        stride = len(CASES) * len(self.names)
        self._ending_units = {ending: index * stride for index, ending in enumerate(self.endings)}
        self._longest_ending = max(map(len, self.endings))
        self._bpe = BPE(self._ids, list(vocabulary.merges), cache_capacity=0)
        self._alphabet = frozenset(vocabulary.alphabet)
        self._small_letters = frozenset(char for char in _find_small(vocabulary.alphabet) if lowered(char) == char)
        self._cache = ChunkCache(self._encode_chunk)

    def encode(self, text: str) -> np.ndarray:
        """Return the units of `text`."""
        data = text.encode()
        blocks = [self._cache.look_up_block(data, edges) for edges in chunk_edges(data)]
        return np.concatenate([np.empty(0, PACKED_ID), *blocks])

    def text_of(self, unit: int) -> str:
        """Return what a unit with no ending spells: nothing, if it is a special token or a byte."""
        case, base = divmod(unit, len(self.names))
        return with_case(self.names[base], case) if base >= FIRST_TEXT_ID else ""

    def split(self, word: str) -> list[tuple[str, str]]:
        """Return the bases and endings of a lower-cased piece, whose characters are all in the alphabet.

        One base and one ending are taken wherever they spell all that is left. Until then BPE decides, and a token
        that is also an ending goes with the one before it.
        """
        if whole := self._as_one(word):
            return [whole]
        tokens = [token.value for token in reversed(self._bpe.tokenize(word))]
        if not self._longest_ending:
            return [(token, "") for token in reversed(tokens)]
        found = []
        while tokens and not whole:
            base = tokens.pop()
            ending = tokens.pop() if tokens and tokens[-1] in self._ending_units else ""
            found.append((base, ending))
            whole = self._as_one(word := word[len(base) + len(ending) :])
        return [*found, whole] if whole else found

    def _as_one(self, word: str) -> tuple[str, str] | None:
        """Return the longest base that leaves an ending."""
        bases, endings = self._ids, self._ending_units
        for at in range(len(word), max(len(word) - self._longest_ending - 1, 0), -1):
            if word[:at] in bases and word[at:] in endings:
                return word[:at], word[at:]
        return None

    def _encode_chunk(self, chunk: str) -> bytes:
        word = chunk.removeprefix(" ")
        if 0 < len(word) <= MAX_PIECE_CHARS and self._small_letters.issuperset(word):  # as most new chunks of prose
            return self._cache.look_up(b" ") * (word != chunk) + _packed(self._encode_lower(word))
        pieces = cut_pieces(chunk)
        if len(pieces) != 1:
            return b"".join(map(self._cache.look_up, map(str.encode, pieces)))
        return _packed(self._encode_piece(chunk))

    def _encode_lower(self, piece: str) -> list[int]:
        return [self._ids[base] + self._ending_units[ending] for base, ending in self.split(piece)]

    def _encode_piece(self, piece: str) -> list[int]:
        lower = lowered(piece)
        if not self._alphabet.issuperset(lower):
            return self._with_bytes(piece, lower)
        if lower == piece:
            return self._encode_lower(lower)
        cases = (_LOWER, _UPPER, _TITLE) if len(piece) > 1 and piece.isupper() else (_LOWER, _TITLE, _UPPER)
        units: list[int] = []
        for base, ending in self.split(lower):
            units += self._in_case(base, ending, piece[: len(base + ending)], cases)
            piece = piece[len(base + ending) :]
        return units

    def _in_case(self, base: str, ending: str, text: str, cases: Sequence[int]) -> list[int]:
        for case in cases:
            if with_case(base + ending, case) == text:
                return [case * len(self.names) + self._ids[base] + self._ending_units[ending]]
        # Capitals stand among letters that have no case, or after a mark.
        pairs = zip(base + ending, text, strict=True)
        return [unit for small, char in pairs for unit in self._in_case(small, "", char, cases)]

    def _with_bytes(self, piece: str, lower: str) -> list[int]:
        units: list[int] = []
        done = 0
        for at, small in enumerate(lower):
            if small not in self._alphabet:
                units += self._encode_piece(piece[done:at]) + [FIRST_BYTE_ID + byte for byte in piece[at].encode()]
                done = at + 1
        return units + self._encode_piece(piece[done:])
