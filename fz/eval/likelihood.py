"""Score text under a model, per character and per byte, so that tokenizers can be compared (Table 3).

A document is read from `[SEP]`, in windows. A span is scored in the windows that its document would have, so its
score is a piece of the document's: it has its true context, and a closing `[SEP]` only where the document ends.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from fz.codec.unicode import normalized
from fz.data.evaluation_spans import EvaluationSpan, SpanText
from fz.errors import FzError
from fz.eval.breakdown import KINDS, OTHER, bytes_by_kind, nats_by_kind
from fz.eval.results import Evaluation
from fz.eval.statistics import Estimate, Moments, SumMetric
from fz.models.interface import Model
from fz.models.network import as_model
from fz.tokenizers.interface import TokenizerProtocol

_BATCH_LOGITS_CPU, _BATCH_LOGITS_GPU = 1 << 23, 1 << 27
_MOST_BATCH_TOKENS = 8192
_LARGEST_EXPONENT = 700.0
_LONGEST_WORD = 256
_NLL, _TOKENS, _CHARS, _BYTES = range(4)

SPAN_COLUMNS = (
    *("place", "cluster", "nll_nats", "tokens", "chars", "bytes"),
    *(f"{kind}_nll_nats" for kind in KINDS),
    *(f"{kind}_bytes" for kind in KINDS),
)
_SCORE_COLUMNS = slice(2, 6)


class DocumentScore(NamedTuple):
    """One document's negative log-likelihood and its size. The tokens include the closing `[SEP]`."""

    nll_nats: float
    num_tokens: int
    num_chars: int
    num_bytes: int


class SpanScore(DocumentScore):
    """The score of an `EvaluationSpan`. `row` holds all that is known of it, as `SPAN_COLUMNS`."""

    row: list[float]


class _Passage:
    """A text with the ids that a model reads for it, and the loss of each of those that are wanted."""

    def __init__(self, tokenizer: TokenizerProtocol, text: str, *, is_aligned: bool = True) -> None:
        self.text = normalized(text, nfc=tokenizer.normalize)
        self.aligned = tokenizer.align(self.text) if is_aligned else None
        own = self.aligned.ids if self.aligned else tokenizer.encode(self.text)
        self.ids = [tokenizer.start_id, *own, tokenizer.sep_id]
        self.nats = np.zeros(len(self.ids))


class _Scored(NamedTuple):
    """The characters and the positions of a passage that count for one document or span."""

    passage: _Passage
    chars: range
    targets: range


class _Window(NamedTuple):
    """Reads the passage's ids from `start`, and scores those from `first` up to `stop`."""

    passage: _Passage
    start: int
    first: int
    stop: int


def score_documents(
    model: Any,
    tokenizer: TokenizerProtocol,
    documents: Sequence[str | EvaluationSpan],
    *,
    stride: int | None = None,
    context_length: int | None = None,
) -> list[DocumentScore]:
    """Score each document by itself: from `[SEP]`, each token predicted once, in windows of the model's context.

    Each window begins `stride` tokens after the last, and scores what that did not. By default they do not overlap.
    `context_length` makes them shorter.
    """
    model = as_model(model, tokenizer)
    length = min(model.context_length, context_length or model.context_length)
    if stride is not None and not 1 <= stride <= length:
        raise FzError(f"stride must be from 1 to the model's context of {length} tokens, not {stride}.")
    windows_of = partial(_windows, length=length, stride=stride or length)
    documents = [document.span if isinstance(document, SpanText) else document for document in documents]
    scored = [own for group in _neighbours(documents) for own in _encode(tokenizer, group, windows_of)]
    with model.evaluating():
        for batch in _batches(windows_of(scored), batch_tokens(model, tokenizer)):
            _score_windows(model, batch)
    return list(map(_score, documents, scored))


def batch_tokens(model: Model, tokenizer: TokenizerProtocol) -> int:
    """Return how many positions to score at once, which their logits limit."""
    num_logits = _BATCH_LOGITS_CPU if model.device.type == "cpu" else _BATCH_LOGITS_GPU
    return min(num_logits // tokenizer.vocab_size, _MOST_BATCH_TOKENS)


def _neighbours(documents: Sequence[str | EvaluationSpan]) -> list[list[Any]]:
    """Group each span with the one before it, if its context holds all that lies between them."""
    groups: list[list[Any]] = []
    for last, own in pairwise([None, *documents]):
        if isinstance(last, EvaluationSpan) and isinstance(own, EvaluationSpan) and own.text_since(last) is not None:
            groups[-1].append(own)
        else:
            groups.append([own])
    return groups


def _encode(tokenizer: TokenizerProtocol, group: list[Any], windows_of: Callable[..., list[_Window]]) -> list[_Scored]:
    """Give each span windows of its own, unless those would hold more tokens than all the text up to the last."""
    if isinstance(group[0], str):
        passage = _Passage(tokenizer, group[0], is_aligned=False)
        return [_Scored(passage, range(len(passage.text)), range(1, len(passage.ids)))]
    if len({span.start - len(span.before) for span in group}) == 1:  # their windows are the same ones
        return _in_one_passage(tokenizer, group)
    apart = [_in_one_passage(tokenizer, [span])[0] for span in group]
    num_chars = len(group[0].before) + group[-1].start + len(group[-1].text) - group[0].start
    tokens_per_char = sum(len(own.passage.ids) for own in apart) / sum(len(own.passage.text) for own in apart)
    whole = apart[0]._replace(targets=range(1, math.ceil(num_chars * tokens_per_char) + 1))
    cost_apart, cost_whole = (sum(w.stop - w.start for w in windows_of(some)) for some in (apart, [whole]))
    return _in_one_passage(tokenizer, group) if cost_apart > cost_whole else apart


def _in_one_passage(tokenizer: TokenizerProtocol, spans: list[EvaluationSpan]) -> list[_Scored]:
    parts = [spans[0].before, spans[0].text]
    for last, span in pairwise(spans):
        parts += [span.text_since(last) or "", span.text]
    passage = _Passage(tokenizer, "".join(parts) + spans[-1].after)
    edges = [len(normalized(head, nfc=tokenizer.normalize)) for head in accumulate(parts)]
    assert passage.aligned
    tokens = (1 + passage.aligned.starts.searchsorted(edges)).tolist()  # a token belongs where it begins
    if not spans[-1].after:
        tokens[-1] = len(passage.ids)
    return [_Scored(passage, range(*edges[at : at + 2]), range(*tokens[at : at + 2])) for at in range(0, len(parts), 2)]


def _windows(scored: Sequence[_Scored], length: int, stride: int) -> list[_Window]:
    windows: dict[tuple[_Passage, int], _Window] = {}
    for passage, _, targets in scored:
        first = targets.start
        while first < targets.stop:
            start = max(math.ceil((first - length) / stride), 0) * stride  # of the earliest window that has `first`
            stop = min(start + length + 1, targets.stop)
            shared = windows.get((passage, start))
            windows[passage, start] = _Window(passage, start, shared.first if shared else first, stop)
            first = stop
    return list(windows.values())


def _batches(windows: list[_Window], num_tokens: int) -> Iterator[list[_Window]]:
    windows = sorted(windows, key=lambda window: window.start - window.stop)
    done = 0
    while done < len(windows):
        size = max(num_tokens // (windows[done].stop - windows[done].start - 1), 1)
        yield windows[done : done + size]
        done += size


def _score_windows(model: Model, batch: list[_Window]) -> None:
    rows = [passage.ids[start:stop] for passage, start, _, stop in batch]
    ids = torch.tensor([row + [0] * (len(rows[0]) - len(row)) for row in rows], device=model.device)
    losses = -model.log_probabilities(ids[:, :-1], ids[:, 1:]).cpu().numpy()
    for (passage, start, first, stop), nats in zip(batch, losses, strict=True):
        passage.nats[first:stop] = nats[first - start - 1 : stop - start - 1]


def _score(document: str | EvaluationSpan, scored: _Scored) -> DocumentScore:
    passage, chars, targets = scored
    nats = passage.nats[targets.start : targets.stop]
    totals = float(nats.sum()), len(nats), len(chars), len(passage.text[chars.start : chars.stop].encode())
    if isinstance(document, str) or passage.aligned is None:
        return DocumentScore(*totals)
    skipped = max(chars.start - _LONGEST_WORD, 0)
    text, tokens = passage.text[skipped : chars.stop + _LONGEST_WORD], slice(targets.start - 1, targets.stop - 1)
    starts, ends = passage.aligned.starts[tokens] - skipped, passage.aligned.ends[tokens] - skipped
    kind_nats = nats_by_kind(text, starts, ends, nats[: len(starts)])
    kind_nats[OTHER] += float(nats[len(starts) :].sum())  # the closing [SEP]
    kind_bytes = bytes_by_kind(text, chars.start - skipped, chars.stop - skipped)
    score = SpanScore(*totals)
    score.row = [document.number, document.cluster, *totals, *kind_nats, *kind_bytes]
    return score


class Likelihood(SumMetric):
    """`token_loss`, `token_ppl`, `char_ppl`, `bits_per_byte` and `chars_per_token`, with the totals behind them.

    The intervals treat documents as the independent draws, so the spans of one document count as one.
    """

    span_rows: list[torch.Tensor] | torch.Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(len(DocumentScore._fields), **options)
        self.add_state("span_rows", [], "cat")

    def update(self, scores: Sequence[DocumentScore]) -> None:
        """Add the output of `score_documents`, which may be empty."""
        self._add([score for score in scores if not isinstance(score, SpanScore)])
        # A document's spans may come in several batches and processes, so they are joined only at the end.
        if rows := [score.row for score in scores if isinstance(score, SpanScore)]:
            self.span_rows = [*self.span_rows, torch.tensor(rows, dtype=torch.float64).flatten()]

    def places(self) -> np.ndarray:
        """Return a row of `SPAN_COLUMNS` for each span that any process has scored, in their order."""
        with self._synced():
            rows = self._rows()
        return rows[rows[:, 0].argsort(kind="stable")]

    def evaluation(self) -> Evaluation:
        """Return the figures with their intervals, and the score of each span."""
        return replace(super().evaluation(), span_rows=self.places())

    def _rows(self) -> np.ndarray:
        pieces = [self.span_rows] if isinstance(self.span_rows, torch.Tensor) else self.span_rows
        return np.concatenate([np.zeros(0), *(piece.numpy() for piece in pieces)]).reshape(-1, len(SPAN_COLUMNS))

    def _moments(self) -> Moments:
        return super()._moments().joined(cluster_moments(self._rows()))

    def _estimates(self, moments: Moments) -> dict[str, Estimate]:
        token_loss = moments.ratio(_NLL, _TOKENS)
        return {
            "bits_per_byte": bits_per_byte(moments),
            "char_ppl": moments.ratio(_NLL, _CHARS).map(_exp),
            "token_loss": token_loss,
            "token_ppl": token_loss.map(_exp),
            "chars_per_token": moments.ratio(_CHARS, _TOKENS),
            "num_documents": Estimate(moments.size, None),
            "num_tokens": Estimate(int(moments.sums[_TOKENS]), None),
            "num_chars": Estimate(int(moments.sums[_CHARS]), None),
            "num_bytes": Estimate(int(moments.sums[_BYTES]), None),
        }


def cluster_moments(rows: np.ndarray) -> Moments:
    """Return the moments of rows of `SPAN_COLUMNS`, with each cluster as one observation."""
    clusters, which = np.unique(rows[:, SPAN_COLUMNS.index("cluster")], return_inverse=True)
    sums = np.zeros((len(clusters), len(DocumentScore._fields)))
    np.add.at(sums, which, rows[:, _SCORE_COLUMNS])
    return Moments.of(sums)


def bits_per_byte(moments: Moments) -> Estimate:
    """Return the bits per byte of some scores."""
    return moments.ratio(_NLL, _BYTES).map(lambda nats: nats / math.log(2))


def _exp(nats: float) -> float:
    return math.exp(min(nats, _LARGEST_EXPONENT))
