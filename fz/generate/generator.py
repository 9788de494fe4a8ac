"""Continue prompts in batches, with a key-value cache, and record why each continuation stopped."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from transformers import TopKLogitsWarper, TopPLogitsWarper

from fz.errors import FzError
from fz.generate.constraint import apply_masks
from fz.generate.continuation import Generation, Prompt, StopReason, cycle_at_end, text_cycle
from fz.generate.settings import Decoding
from fz.generate.token_healing import TokenHealer
from fz.models.network import as_model
from fz.tokenizers.interface import Constraint, TokenizerProtocol

_QUICK_TRIES = 256
_TOKENS_BETWEEN_CYCLE_TESTS = 8  # for cycles in the text, which is cut back to where its first one ends
_SPELLING_MARGIN_NATS = 9.0  # a spelling that is this much less likely than the best is never sampled
OnToken = Callable[[Prompt, list[int]], None]


@dataclass
class _Row:
    prompt: Prompt
    prompt_ids: list[int]  # with the token that begins a document
    limit: int
    random: np.random.Generator
    state: Any = None
    ids: list[int] = field(default_factory=list)
    stop_reason: StopReason | None = None
    given_parts: list[int] = field(default_factory=list)  # of the next id, which healing has chosen

    @property
    def tokens_left(self) -> int:
        return self.limit - len(self.ids)


class Generator:
    """Continues prompts with one model and one set of `Decoding` settings.

    With `stops`, even none, it answers as lm-eval expects: a prompt is no new document, and only those texts stop it.
    `seconds` adds up the time of generating, without that of encoding and healing the prompts.
    """

    def __init__(
        self, model: Any, tokenizer: TokenizerProtocol, decoding: Decoding, *, stops: Sequence[str] | None = None
    ) -> None:
        self._stops, self.seconds = stops, 0.0
        self._model, self._tokenizer, self._decoding = as_model(model, tokenizer), tokenizer, decoding
        masked = decoding.masked(tokenizer.codec)
        rules = tokenizer.constraint(masked)
        if rules is None and decoding.mask_operators:
            raise FzError("mask_operators needs a model that fz trained: this one has no operators.")
        self._grammar = rules if decoding.constraint == "grammar" else None
        self._banned = dict(enumerate(rules.banned if rules else ()))
        self.heals = tokenizer.joins_words if decoding.heal is None else decoding.heal
        self._healer = TokenHealer(self._model, tokenizer, masked) if self.heals else None

    @property
    def constraint(self) -> str:
        """The constraint in force. A model without fz's tokenizer has no grammar."""
        return "grammar" if self._grammar else "none"

    def generate(
        self, prompts: Sequence[str], first_index: int = 0, on_token: OnToken | None = None
    ) -> list[Generation]:
        """Continue `prompts` as one batch. A prompt's samples depend on the seed and its index alone."""
        with self._model.evaluating():
            rows = [self._start(prompt, first_index + index, on_token) for index, prompt in enumerate(prompts)]
            if active := [row for row in rows if row.stop_reason is None]:
                started = time.perf_counter()
                self._run(active, on_token)
                self.seconds += time.perf_counter() - started
        return [self._finish(row) for row in rows]

    def _start(self, text: str, index: int, on_token: OnToken | None) -> _Row:
        prompt, start = Prompt.of(self._tokenizer, text), [self._tokenizer.start_id]
        if self._stops is not None and start == [self._tokenizer.sep_id] and prompt.ids and not self._healer:
            start = []
        random, room = np.random.default_rng([self._decoding.seed, index]), self._model.context_length - len(start)
        first_token = None
        if self._healer and 0 < len(prompt.ids) < room:
            prompt, first_token = self._heal(self._healer, prompt, random)
        row = _Row(prompt, start + prompt.ids, min(self._decoding.max_new_tokens, room - len(prompt.ids)), random)
        row.state = self._grammar.after(prompt.ids) if self._grammar else None
        row.stop_reason = "context" if row.limit <= 0 else None
        if first_token is not None and first_token >= self._tokenizer.num_ids:
            row.given_parts = list(self._tokenizer.parts(first_token))
        elif first_token is not None:
            self._append(row, first_token, on_token)
        return row

    def _heal(self, healer: TokenHealer, prompt: Prompt, random: np.random.Generator) -> tuple[Prompt, int | None]:
        """Return the prompt in other ids, and the token that ends it, if that is also the first to add text."""
        temperature = self._decoding.temperature
        spellings = healer.spellings(prompt, _SPELLING_MARGIN_NATS * temperature)
        scores = torch.tensor([[-spelling.nll for spelling in spellings]])
        ids = spellings[self._sample(scores, [random])[0] if temperature else 0].ids
        if ids[-1] >= self._tokenizer.num_ids or replace(prompt, ids=[]).continuation(ids):
            return replace(prompt, ids=ids[:-1]), ids[-1]
        return replace(prompt, ids=ids), None

    def _run(self, rows: list[_Row], on_token: OnToken | None) -> None:
        unread = [row.prompt_ids + row.ids for row in rows]  # healing may have added a token already
        decoder = self._model.decoder(max(map(len, unread)) + max(row.tokens_left for row in rows))
        while rows:
            for row, token in zip(rows, decoder.read(unread).choose(partial(self._pick, rows)), strict=True):
                self._append(row, token, on_token)
            if any(row.stop_reason for row in rows):
                kept = _fill_gaps([row.stop_reason is None for row in rows])
                rows = [rows[index] for index in kept]
                decoder.keep(kept)
            unread = [row.ids[-1:] for row in rows]

    def _pick(self, rows: list[_Row], logits: torch.Tensor, chosen: list[tuple[int, ...]]) -> list[int]:
        picked = zip(rows, self._pick_freely(rows, logits, chosen), strict=True)
        return [row.given_parts.pop(0) if row.given_parts else entry for row, entry in picked]

    def _pick_freely(self, rows: list[_Row], logits: torch.Tensor, chosen: list[tuple[int, ...]]) -> list[int]:
        if banned := self._banned.get(len(chosen[0])):
            logits[:, banned] = -torch.inf
        grammar, asked = self._grammar, list(zip(rows, chosen, strict=True))
        if self._decoding.temperature:
            if grammar:
                logits = apply_masks(logits, [grammar.allowed(row.state, row.tokens_left, own) for row, own in asked])
            return self._sample(logits, [row.random for row in rows])
        tokens = logits.argmax(1).tolist()
        if grammar:  # the likeliest token is nearly always allowed, which spares making the mask
            for index, (row, own) in enumerate(asked):
                if not grammar.allows(row.state, tokens[index], row.tokens_left, own):
                    tokens[index] = _best_allowed(grammar, logits[index], row, own)
        return tokens

    def _sample(self, logits: torch.Tensor, randoms: list[np.random.Generator]) -> list[int]:
        scores: Any = (logits - logits.amax(1, keepdim=True)).cpu().double() / self._decoding.temperature
        if self._decoding.top_k:
            scores = TopKLogitsWarper(self._decoding.top_k)(None, scores)
        if self._decoding.top_p < 1:
            scores = TopPLogitsWarper(self._decoding.top_p)(None, scores)
        cumulative = scores.softmax(1).cumsum(1)
        draws = torch.tensor([[random.random()] for random in randoms], dtype=torch.float64) * cumulative[:, -1:]
        return torch.searchsorted(cumulative, draws, right=True)[:, 0].tolist()

    def _append(self, row: _Row, token: int, on_token: OnToken | None) -> None:
        if token == self._tokenizer.sep_id:
            row.stop_reason = "sep"
            return
        row.ids.append(token)
        if self._grammar:
            row.state = self._grammar.advance(row.state, token)
        row.stop_reason = self._reason_to_stop(row)
        if on_token:
            on_token(row.prompt, row.ids)

    def _reason_to_stop(self, row: _Row) -> StopReason | None:
        """Under a limit in characters, the text alone decides whether there is a cycle."""
        if self._stops is not None:
            if self._stops and any(map(row.prompt.continuation(row.ids).__contains__, self._stops)):
                return "stop"
        elif max_chars := self._decoding.max_new_chars:
            text = row.prompt.continuation(row.ids)
            if len(text) >= max_chars:
                return "max_new_chars"
            if len(row.ids) % _TOKENS_BETWEEN_CYCLE_TESTS == 0 and text_cycle(text):
                return "text_collapse"
        elif cycle_at_end(row.ids) is not None:
            return "collapse"
        if row.tokens_left:
            return None
        return "max_new_tokens" if row.limit == self._decoding.max_new_tokens else "context"

    def _finish(self, row: _Row) -> Generation:
        assert row.stop_reason is not None
        return row.prompt.describe(row.ids, row.stop_reason, self._decoding.max_new_chars)


def _best_allowed(grammar: Constraint, logits: torch.Tensor, row: _Row, chosen: tuple[int, ...]) -> int:
    for token in logits.topk(min(_QUICK_TRIES, len(logits))).indices.tolist():
        if grammar.allows(row.state, token, row.tokens_left, chosen):
            return token
    return int(apply_masks(logits[None], [grammar.allowed(row.state, row.tokens_left, chosen)]).argmax())


def _fill_gaps(is_active: list[bool]) -> list[int]:
    """Return the active rows, with the last ones in the places of the finished, so that few have to move."""
    count = sum(is_active)
    spare = (index for index in range(count, len(is_active)) if is_active[index])
    return [index if is_active[index] else next(spare) for index in range(count)]
