"""The log-probability of a text after a context, whatever the tokenizer, also where a token spans the join.

It is P(context + continuation) / P(context), each summed over the sequences of `fz.tokenizers.coverings`. Where no
token spans two words, that is the usual sum over the continuation's tokens. Each sum leaves out the spellings that the
tokenizer would never give, so it is a lower bound on the sum over all sequences, as bits per byte is.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from fz.codec.unicode import normalized
from fz.eval.likelihood import batch_tokens
from fz.models.interface import Model
from fz.tokenizers.coverings import Covering, CoveringFinder, is_within_run
from fz.tokenizers.interface import TokenizerProtocol

Row = tuple[int, ...]


class ContinuationScore(NamedTuple):
    """A log-probability in nats, and whether greedy decoding gives the continuation, if that was asked.

    `if_untrained` is the log-probability under a model to which all entries of a part are alike.
    """

    log_probability: float
    is_greedy: bool | None
    if_untrained: float


class _Request(NamedTuple):
    """The coverings of a context and of the whole text. They share their first `num_shared` ids, which cancel."""

    context: list[Covering]
    whole: list[Covering]
    num_shared: int
    text: str


class ContinuationScorer:
    """Scores continuations with one model, which must be ready for inference."""

    def __init__(self, model: Model, tokenizer: TokenizerProtocol) -> None:
        self._model, self._tokenizer, self._finder = model, tokenizer, CoveringFinder(tokenizer)
        self._length, self._batch_tokens = model.context_length, batch_tokens(model, tokenizer)

    def score(self, pairs: Sequence[tuple[str, str]], *, greedy: bool = False) -> list[ContinuationScore]:
        """Score each context and continuation. A context that is too long for the model is cut from the left."""
        requests = [self._request(*pair) for pair in pairs]
        coverings = [(covering, own.num_shared) for own in requests for covering in (*own.context, *own.whole)]
        totals = self._totals({(covering.ids, first) for covering, first in coverings})
        lasts = self._last_tokens([covering for covering, _ in coverings])
        scored = iter(
            [totals[covering.ids, first] + last for (covering, first), last in zip(coverings, lasts, strict=True)]
        )
        log_probabilities, starts = [], []
        for request in requests:
            context, whole = ([next(scored) for _ in side] for side in (request.context, request.whole))
            log_probabilities.append(min(_log_sum(whole) - _log_sum(context), 0.0))
            best = int(np.argmax([scores.max(initial=-np.inf) for scores in context]))
            ids, last = request.context[best]
            starts.append(ids if last is None else (*ids, int(last[context[best].argmax()])))
        are_greedy = self._are_greedy(requests, starts) if greedy else [None] * len(requests)
        untrained = [self._if_untrained(own.whole) - self._if_untrained(own.context) for own in requests]
        return list(map(ContinuationScore, log_probabilities, are_greedy, untrained))

    def _if_untrained(self, coverings: list[Covering]) -> float:
        tokenizer = self._tokenizer
        whole = -math.log(tokenizer.num_ids)
        of_last = np.append(whole, -np.log(tokenizer.part_sizes).cumsum())  # by the parts that an open id has
        return _log_sum(
            [
                whole * len(ids) + (np.zeros(1) if last is None else of_last[last // tokenizer.num_ids])
                for ids, last in coverings
            ]
        )

    def _request(self, context: str, continuation: str) -> _Request:
        """White space before the join counts as the continuation's, as in lm-eval."""
        tokenizer, text = self._tokenizer, normalized(context + continuation, nfc=self._tokenizer.normalize)
        context = normalized(context.rstrip(), nfc=tokenizer.normalize)
        while not text.startswith(context):  # the continuation begins with an accent
            context = context[:-1]
        given = self._finder.coverings(context, within_run=is_within_run(context, text[len(context) :]))
        whole = self._finder.coverings(text)
        columns = zip(*(covering.ids for covering in (*given, *whole)), strict=False)
        num_shared = len(list(takewhile(lambda column: len(set(column)) == 1, columns)))
        # A context is no document, so it is read without the token that ends one, unless there is nothing else to read.
        start = (tokenizer.start_id,) * (not num_shared or tokenizer.start_id != tokenizer.sep_id)
        given, whole = ([Covering(start + ids, last) for ids, last in side] for side in (given, whole))
        return _Request(given, whole, len(start) + num_shared, text)

    def _totals(self, wanted: set[tuple[Row, int]]) -> dict[tuple[Row, int], float]:
        """Return the log-probability of each row's ids from some position on."""
        windows = {key: list(self._windows(*key)) for key in wanted}
        rows = sorted({row for own in windows.values() for row, _ in own}, reverse=True)
        host: dict[Row, Row] = {}  # a row that is the start of another is read as part of that
        for before, row in zip([(), *rows], rows, strict=False):
            host[row] = host[before] if before[: len(row)] == row else row
        scores: dict[Row, np.ndarray] = {}
        for batch in self._batches(set(host.values())):
            ids = torch.tensor([row + (0,) * (len(batch[0]) - len(row)) for row in batch], device=self._model.device)
            found = self._model.log_probabilities(ids[:, :-1], ids[:, 1:]).cpu().double().numpy()
            scores.update(zip(batch, found, strict=True))
        return {
            key: sum(float(scores[host[row]][first - 1 : len(row) - 1].sum()) for row, first in own)
            for key, own in windows.items()
        }

    def _windows(self, ids: Row, first: int) -> Iterator[tuple[Row, int]]:
        """Yield rows that fit the model, each with its first target. A long continuation keeps half a context."""
        stop = len(ids)
        while stop > first:
            start = max(stop - 1 - self._length, 0)
            scored_from = first if first > start else start + (self._length + 1) // 2
            yield ids[start:stop], scored_from - start
            stop = scored_from

    def _last_tokens(self, coverings: Sequence[Covering]) -> list[np.ndarray]:
        """Return the log-probability of each of the tokens that may close each covering."""
        found = [np.zeros(1)] * len(coverings)
        askers: dict[Row, list[int]] = {}
        for index, (ids, last) in enumerate(coverings):
            if last is not None:
                askers.setdefault(ids[-self._length :], []).append(index)
        for batch in self._batches(set(askers)):
            prediction = self._model.predict(list(map(list, batch)))
            for position, row in enumerate(batch):
                for index in askers[row]:
                    found[index] = prediction.log_probabilities(position, np.asarray(coverings[index].last))
        return found

    def _are_greedy(self, requests: Sequence[_Request], rows: list[Row]) -> list[bool]:
        """Go on from each context's likeliest covering, until the text differs from the whole or has reached it."""
        tokenizer, verdicts = self._tokenizer, dict[int, bool]()
        # The tokenizer's own reading of each text, which may have lost something.
        goals = [tokenizer.decode(request.whole[0].ids, errors="ignore") for request in requests]
        while len(verdicts) < len(rows):
            for index in set(range(len(rows))) - verdicts.keys():
                row, goal, most = rows[index], goals[index], 2 * len(requests[index].whole[0].ids) + 8
                text = tokenizer.decode(row, errors="ignore")
                if row[-1] >= tokenizer.num_ids and goal.startswith(text):
                    continue
                if not goal.startswith(text) or text == goal:
                    verdicts[index] = text.startswith(goal) and not is_within_run(goal, text[len(goal) :])
                elif len(row) > most or (len(row) > 1 and row[-1] == tokenizer.sep_id):
                    verdicts[index] = False
            longer = self._extended({row for index, row in enumerate(rows) if index not in verdicts})
            rows = [longer.get(row, row) for row in rows]
        return [verdicts[index] for index in range(len(rows))]

    def _extended(self, rows: set[Row]) -> dict[Row, Row]:
        """Return each row with its likeliest next id. A row that ends with an open id has that one completed."""
        tokenizer, longer = self._tokenizer, dict[Row, Row]()
        for batch in self._batches(rows):
            given = [tokenizer.parts(row[-1]) if row[-1] >= tokenizer.num_ids else () for row in batch]
            read = [row[:-1] if parts else row for row, parts in zip(batch, given, strict=True)]

            def pick(logits: torch.Tensor, chosen: list[Row], given: list[Row] = given) -> list[int]:
                part, best = len(chosen[0]), logits.argmax(1).tolist()
                return [parts[part] if part < len(parts) else entry for parts, entry in zip(given, best, strict=True)]

            tokens = self._model.predict([list(row[-self._length :]) for row in read]).choose(pick)
            longer |= {row: (*before, token) for row, before, token in zip(batch, read, tokens, strict=True)}
        return longer

    def _batches(self, rows: set[Row]) -> Iterator[list[Row]]:
        left = sorted(rows, key=lambda row: (-len(row), row))
        while left:
            size = max(self._batch_tokens // min(len(left[0]), self._length), 1)
            yield left[:size]
            left = left[size:]


def _log_sum(scores: list[np.ndarray]) -> float:
    return float(scores[0][0] if len(scores) == 1 else logsumexp(np.concatenate(scores)))
