"""Find the ways in which tokens can spell a prompt that may end inside one, and how likely each is.

A prompt's own tokens tell the model that its last word or phrase ends there. So this steps back, and looks for
token sequences whose text starts with the prompt. Whole sequences are compared: a choice token by token would
favour a short token or an operator, which is likely in itself but not with what must follow it.
"""

import heapq
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from fz.codec.instructions import Operator
from fz.codec.split import llama_split
from fz.codec.unicode import normalized
from fz.generate.continuation import Prompt
from fz.models.interface import Model
from fz.tokenizers.interface import TokenizerProtocol

_STEPS_BACK = 16
_ROUNDS, _PATHS_IN_ROUND = 6, 8
_PLENTY_OF_TOKENS = 1 << 14


class Spelling(NamedTuple):
    """Ids from the start of the prompt, with their negative log-likelihood since the step back."""

    nll: float
    ids: list[int]


class TokenHealer:
    """Spells prompts anew for one model, which must be ready for inference. It adds no `masked` operator."""

    def __init__(self, model: Model, tokenizer: TokenizerProtocol, masked: Collection[Operator]) -> None:
        self._model, self._tokenizer, self._grammar = model, tokenizer, tokenizer.constraint(masked)

    def spellings(self, prompt: Prompt, margin: float) -> list[Spelling]:
        """Return the spellings within `margin` nats of the best, best first. Each ends as soon as it has the prompt."""
        own = prompt.ids
        first = max(len(own) - _STEPS_BACK, 0)
        start = [self._tokenizer.start_id]
        expect = self._model.predict([start + own[:-1]], len(own) - first).log_probabilities
        steps = np.concatenate([expect(at, np.array([token])) for at, token in enumerate(own[first:])])
        spent = [0.0, *(-steps.cumsum()).tolist()]
        search = _Search(self._tokenizer.decode(own), margin, Spelling(spent[-1], own))
        last_piece = self._last_piece(prompt)
        for at in reversed(range(first, len(own))):
            path = Spelling(spent[at - first], own[:at])
            self._extend(search, path, partial(expect, at - first), may_branch=at >= last_piece, taken=own[at])
        for _ in range(_ROUNDS):
            if paths := list(islice(self._likeliest_open_paths(search), _PATHS_IN_ROUND)):
                expect = self._model.predict([start + path.ids for path in paths]).log_probabilities
                for at, path in enumerate(paths):
                    self._extend(search, path, partial(expect, at), may_branch=True)
        return sorted(spelling for spelling in search.complete if not spelling.nll > search.limit)

    def _last_piece(self, prompt: Prompt) -> int:
        """Return the first token that following text may change in any way. Earlier ones can only grow to a phrase."""
        text = normalized(prompt.text, nfc=self._tokenizer.normalize)
        piece_start = len(text) - len(llama_split(text, True)[-1])
        first = int(self._tokenizer.align(text).ends.searchsorted(piece_start))
        while first and self._tokenizer.may_be_regrouped(prompt.ids[first - 1]):
            first -= 1
        return first

    def _extend(
        self, search: "_Search", path: Spelling, expect: Callable[..., np.ndarray], *, may_branch: bool, taken: int = -1
    ) -> None:
        """Try each token that could follow `path`, apart from `taken`, from the likeliest down."""
        missing = search.text[len(self._text(path.ids)) :]
        # A path that goes on needs room for the start, for two more tokens, and for one to generate.
        may_branch &= len(path.ids) + 4 <= self._model.context_length
        tokens = self._tokenizer.candidates(missing, shorter=may_branch)
        for nll, token in sorted(zip((-expect(tokens)).tolist(), tokens.tolist(), strict=True)):
            longer = Spelling(path.nll + nll, [*path.ids, token])
            if not longer.nll <= search.limit:
                return
            if token == taken:
                continue
            if self._text(longer.ids).startswith(search.text):
                if self._is_allowed(longer.ids):
                    search.add_complete(longer)
            elif may_branch:
                heapq.heappush(search.open_paths, longer)

    def _likeliest_open_paths(self, search: "_Search") -> Iterator[Spelling]:
        """Most paths are never reached, so each is checked only when its turn comes."""
        while search.open_paths and (path := heapq.heappop(search.open_paths)).nll <= search.limit:
            if self._may_lead_to(search.text, path.ids) and self._is_allowed(path.ids):
                yield path

    def _may_lead_to(self, goal: str, ids: list[int]) -> bool:
        """Tell whether `ids` begin `goal`, and operators that wait for their base would leave its rest as it is."""
        if not goal.startswith(text := self._text(ids)):
            return False
        stream = self._tokenizer.stream(ids)
        return self._tokenizer.codec.decode(stream + goal[len(text) :], errors="ignore").startswith(goal)

    def _is_allowed(self, ids: list[int]) -> bool:
        if (grammar := self._grammar) is None:
            return True
        state, parts = grammar.after(ids[:-1]), self._tokenizer.parts(ids[-1])
        return all(grammar.allows(state, part, _PLENTY_OF_TOKENS, parts[:at]) for at, part in enumerate(parts))

    def _text(self, ids: list[int]) -> str:
        return self._tokenizer.decode(ids, errors="ignore")


class _Search:
    """What has been found for one prompt. A path only gets less likely, so none above `limit` is worth following."""

    def __init__(self, text: str, margin: float, own: Spelling) -> None:
        self.text, self._margin = text, margin
        self.complete, self.limit = [own], own.nll + margin
        self.open_paths: list[Spelling] = []  # a heap

    def add_complete(self, spelling: Spelling) -> None:
        self.complete.append(spelling)
        self.limit = min(self.limit, spelling.nll + self._margin)
