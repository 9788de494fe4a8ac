"""Which tokens may come next in an operator stream, and how many more it then takes to finish."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from fz.codec.instructions import RESERVED, Operator
from fz.tokenizers.grammar import FREE, Grammar, State
from fz.tokenizers.interface import UNLIMITED
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, FIRST_TEXT_ID, PAD_ID, SEP_ID

_CACHED_MASKS = 1024


class _Node:
    """A node of the vocabulary's trie."""

    __slots__ = ("below", "children", "is_plain", "token")

    def __init__(self) -> None:
        self.children: dict[str, _Node] = {}
        self.token: int | None = None
        self.below: list[int] = []  # this node's token and all under it
        self.is_plain = True  # no operator or parameter lies further down


class TokenGrammar:
    """The character grammar, lifted to the tokens of one vocabulary."""

    def __init__(self, names: Sequence[str], operators: Collection[Operator], masked: Collection[Operator]) -> None:
        self._names = names
        alphabet = {name for name in names[FIRST_TEXT_ID:] if len(name) == 1}
        self._grammar = Grammar(set(operators), alphabet, has_codec=bool(operators))
        chars = {operator.char for operator in operators if operator in masked}
        self._masked_ids = [token for token, name in enumerate(names) if not chars.isdisjoint(name)]
        self.banned: Sequence[Sequence[int]] = [self._masked_ids]
        self._is_masked = frozenset(self._masked_ids).__contains__
        self._costs = lru_cache(maxsize=_CACHED_MASKS)(self._all_costs)
        self._step = lru_cache(maxsize=1 << 16)(self._token_step)

    def advance(self, state: State, token: int) -> State:
        """Return the state after `token`. Nothing can mend a stream that it breaks, so that starts afresh."""
        return self._step(state, token) or self._step(FREE, token) or FREE

    def after(self, ids: Iterable[int]) -> State:
        """Return the state after a prompt, which may be padded."""
        state = FREE
        for token in ids:
            state = state if token == PAD_ID else self.advance(state, token)
        return state

    def allows(self, state: State, token: int, tokens_left: int, chosen: tuple[int, ...] = ()) -> bool:
        """Tell whether `token` may come next, if it is one of `tokens_left` more."""
        after = None if self._is_masked(token) else self._step(state, token)
        return after is not None and self._grammar.cost(after) < tokens_left

    def allowed(self, state: State, tokens_left: int, chosen: tuple[int, ...] = ()) -> np.ndarray:
        """Return `allows` for every token. If a prompt left too much to finish, allow the quickest ways on."""
        costs = self._costs(state)
        return costs <= max(min(tokens_left, UNLIMITED) - 1, int(costs.min()))

    def _token_step(self, state: State, token: int) -> State | None:
        if token == PAD_ID or token >= len(self._names):
            return None
        if token == SEP_ID:
            return FREE if state == FREE else None
        if token < FIRST_TEXT_ID:
            return self._grammar.step_byte(state, token - FIRST_BYTE_ID)
        after: State | None = state
        for char in self._names[token]:
            after = after and self._grammar.step(after, char)
        return after

    @cached_property
    def _root(self) -> _Node:
        """The trie, which greedy decoding may never need."""
        root = _Node()
        for token, name in enumerate(self._names[FIRST_TEXT_ID:], start=FIRST_TEXT_ID):
            last_reserved = max((at for at, char in enumerate(name) if ord(char) in RESERVED), default=-1)
            node = root
            for at, char in enumerate(name):
                node.is_plain &= at > last_reserved
                node = node.children.get(char) or node.children.setdefault(char, _Node())
                node.below.append(token)
            node.token = token
        return root

    def _all_costs(self, state: State) -> np.ndarray:
        """Return, for each token, how many more it would take after it to finish."""
        grammar = self._grammar
        costs = np.full(len(self._names), UNLIMITED, dtype=np.int16)
        for token in range(FIRST_TEXT_ID):
            if after := self._token_step(state, token):
                costs[token] = grammar.cost(after)
        free: list[int] = []
        stack = [(self._root, state)]
        while stack:
            node, before = stack.pop()
            for char, child in node.children.items():
                after = grammar.step(before, char)
                if after == FREE and child.is_plain:
                    free += child.below
                elif after:
                    stack.append((child, after))
                    if child.token is not None:
                        costs[child.token] = grammar.cost(after)
        costs[free] = 0
        costs[self._masked_ids] = UNLIMITED
        return costs
