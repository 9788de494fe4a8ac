"""The export's tokenizer for `compound`, which shows a position as its parts in turn, each the id of its entry."""

from collections.abc import Collection, Iterable
from itertools import groupby
from typing import Any, Literal

import numpy as np

from fz.codec.instructions import Operator
from fz.export.tokenizer.hf_tokenizer import ExportedTokenizer
from fz.tokenizers.codec_tokenizer import CodecTokenizer
from fz.tokenizers.compound import PART_NAMES, CompoundTokenizer
from fz.tokenizers.interface import Aligned, Constraint
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, PAD_ID, SEP_ID

FIRST_POSITION_ID = 1 << 22  # above any entry or added token
_State = tuple[Any, tuple[int, ...]]  # that of whole positions, and the parts of the open one


class PartsInTurn(CodecTokenizer):
    """A view of a compound tokenizer, `whole`, in which each id is an entry. `parts_of` says which part it is."""

    kind = CompoundTokenizer.kind

    def _build(self) -> list[str]:
        self.whole = whole = CompoundTokenizer(self.codec, self.vocabulary, self.normalize)
        ranges = sorted((first, size, part) for part, (size, _, first) in enumerate(whole.layout))
        self.parts_of = [(part, value) for _, size, part in ranges for value in range(size)]
        # No word that a user adds as a token is then taken for an entry.
        return [f"<|{PART_NAMES[part]}|>{name}" for (part, _), name in zip(self.parts_of, whole.names, strict=True)]

    def encode(self, text: str) -> list[int]:
        return self.in_turn(self.whole.encode(text))

    def in_turn(self, ids: list[int]) -> list[int]:
        """Return the entries of each of the ids of `whole`."""
        return self.whole.entries(np.array(ids, np.int64)).reshape(len(self.whole.layout), -1).T.ravel().tolist()

    def decode(self, ids: Iterable[int], errors: Literal["strict", "ignore"] = "strict") -> str:
        """A part that is missing is empty. A last base waits for its case, so that no later id changes any text."""
        positions = self.positions([token for token in ids if token >= FIRST_BYTE_ID])
        if positions and max(positions[-1]) == PART_NAMES.index("base"):
            positions[-1].popitem()
        return self.whole.decode(map(self.whole_id, positions), errors)

    def positions(self, ids: Iterable[int]) -> list[dict[int, int]]:
        """Return the value of each part that each position has."""
        positions: list[dict[int, int]] = []
        for part, value in map(self.parts_of.__getitem__, ids):
            if not positions or part <= max(positions[-1]):
                positions.append({})
            positions[-1][part] = value
        return positions

    def whole_id(self, position: dict[int, int]) -> int:
        """Return the id that `whole` has for a position."""
        return self.whole.id_of([position.get(part, 0) for part in range(len(self.whole.layout))])

    def align(self, text: str) -> Aligned:
        """Each part has the span of its position."""
        ids, starts, ends = self.whole.align(text)
        return Aligned(self.in_turn(ids), *(edges.repeat(len(self.whole.layout)) for edges in (starts, ends)))

    def name_of(self, token: int) -> str:
        return self.names[token]

    def constraint(self, masked: Collection[Operator] = ()) -> Constraint:
        return _GrammarInTurn(self, self.whole.constraint(masked))


class _GrammarInTurn:
    """The rules of whole positions, an entry at a time."""

    def __init__(self, tokenizer: PartsInTurn, grammar: Constraint) -> None:
        self._tokenizer, self._layout, self._grammar = tokenizer, tokenizer.whole.layout, grammar
        pairs = zip(self._layout, grammar.banned, strict=False)
        self.banned: Any = [[part.first_entry + value for part, values in pairs for value in values]]

    def after(self, ids: Iterable[int]) -> _State:
        state: _State = self._grammar.after([]), ()
        for token in ids:
            state = self.advance(state, token)
        return state

    def advance(self, state: _State, token: int) -> _State:
        if token < FIRST_BYTE_ID:
            return state if token == PAD_ID else self.after([])
        part, value = self._tokenizer.parts_of[token]
        chosen = (*(*state[1], 0, 0, 0)[:part], value)
        if len(chosen) < len(self._layout):
            return state[0], chosen
        return self._grammar.advance(state[0], self._tokenizer.whole.id_of(chosen)), ()

    def allows(self, state: _State, token: int, tokens_left: int, chosen: tuple[int, ...] = ()) -> bool:
        return bool(self.allowed(state, tokens_left)[token])

    def allowed(self, state: _State, tokens_left: int, chosen: tuple[int, ...] = ()) -> np.ndarray:
        (whole, parts), mask = state, np.zeros(self._tokenizer.vocab_size, bool)
        size, _, first = self._layout[len(parts)]
        positions_left = max((tokens_left + len(parts)) // len(self._layout), 1)
        mask[first : first + size] = self._grammar.allowed(whole, positions_left, parts)
        mask[SEP_ID] = state == self.after([])
        return mask


class FzCompoundTokenizer(ExportedTokenizer):
    """Gives an id for each part of each position, and one for a special or an added token."""

    kind = PartsInTurn
    _fz: PartsInTurn

    def by_position(self, ids: list[int]) -> list[int]:
        """Return one id a position, as vLLM needs: a special or an added token's own, or else fz's above those."""
        joined: list[int] = []
        for is_part, run in groupby(ids, range(FIRST_BYTE_ID, self.vocab_size).__contains__):
            joined += (
                (FIRST_POSITION_ID + self._fz.whole_id(own) for own in self._fz.positions(run)) if is_part else run
            )
        return joined

    def in_turn(self, token: int) -> list[int]:
        """Invert `by_position` for one id."""
        return self._fz.in_turn([token - FIRST_POSITION_ID]) if token >= FIRST_POSITION_ID else [token]

    def shared_start(self, context: list[int], *continued: list[int]) -> int | None:
        """A context's last signs and small words go to the answer, whose first position has them as its prefix."""
        count = min(
            next((at for at, token in enumerate(context) if own[at : at + 1] != [token]), len(context))
            for own in continued
        )
        while 0 < count < len(context) and context[count] not in self._fz.whole.prefix_entries:
            count -= 1
        return count
