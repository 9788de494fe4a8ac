"""Score text under a model, per character and per byte, so that tokenizers can be compared (Table 3).

A document is read from `[SEP]`, in windows. A span is scored in the windows that its document would have, so its
score is a piece of the document's: it has its true context, and a closing `[SEP]` only where the document ends.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from fz.codec.unicode import normalized
from fz.data.spans import EvaluationSpan
from fz.errors import FzError
from fz.eval.breakdown import KINDS, OTHER, bytes_by_kind, nats_by_kind
from fz.eval.statistics import Estimate, Moments, SumMetric
from fz.models.network import context_length, evaluating
from fz.tokenizers.alignment import Aligned, align
from fz.tokenizers.hugging_face import AnyTokenizer, with_start

_IGNORED = -100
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
    """The score of a `EvaluationSpan`. `row` holds all that is known of it, as `SPAN_COLUMNS`."""

    row: list[float]


@dataclass
class _Passage:
    """A text with its context. `chars` and `targets` are the characters and the positions of `ids` that count."""

    text: str
    chars: range
    ids: list[int]
    targets: range
    aligned: Aligned | None = None

    def __post_init__(self) -> None:
        self.nats = np.zeros(len(self.targets))


class _Window(NamedTuple):
    """Reads the passage's ids from `start`, and scores those from `first` up to `stop`."""

    passage: _Passage
    start: int
    first: int
    stop: int


def score_documents(
    model: Any, tokenizer: AnyTokenizer, documents: Sequence[str], *, stride: int | None = None
) -> list[DocumentScore]:
    """Score each document by itself: from `[SEP]`, each token predicted once, in windows of the model's context.

    Each window begins `stride` tokens after the last, and scores what that did not. By default they do not overlap.
    """
    length = context_length(model)
    if stride is not None and not 1 <= stride <= length:
        raise FzError(f"stride must be from 1 to the model's context of {length} tokens, not {stride}.")
    passages = [_encode(tokenizer, document) for document in documents]
    windows = [window for passage in passages for window in _windows(passage, length, stride or length)]
    with evaluating(model):
        num_logits = _BATCH_LOGITS_CPU if model.device.type == "cpu" else _BATCH_LOGITS_GPU
        for batch in _batches(windows, min(num_logits // tokenizer.vocab_size, _MOST_BATCH_TOKENS)):
            _score_windows(model, batch)
    return [_score(document, passage) for document, passage in zip(documents, passages, strict=True)]


def _encode(tokenizer: AnyTokenizer, document: str) -> _Passage:
    nfc = tokenizer.normalize
    if not isinstance(document, EvaluationSpan):
        text = normalized(document, nfc=nfc)
        ids = [*with_start(tokenizer, text), tokenizer.sep_id]
        return _Passage(text, range(len(text)), ids, range(1, len(ids)))
    text = normalized(document.before + document + document.after, nfc=nfc)
    start, stop = (len(normalized(head, nfc=nfc)) for head in (document.before, document.before + document))
    aligned = align(tokenizer, text)
    ids = [*with_start(tokenizer, ""), *aligned.ids, tokenizer.sep_id]
    first, last = (1 + aligned.starts.searchsorted([start, stop])).tolist()  # a token belongs where it begins
    return _Passage(text, range(start, stop), ids, range(first, last if document.after else len(ids)), aligned)


def _windows(passage: _Passage, length: int, stride: int) -> Iterator[_Window]:
    first = passage.targets.start
    while first < passage.targets.stop:
        start = max(math.ceil((first - length) / stride), 0) * stride  # of the earliest window that reaches `first`
        stop = min(start + length + 1, passage.targets.stop)
        yield _Window(passage, start, first, stop)
        first = stop


def _batches(windows: list[_Window], num_tokens: int) -> Iterator[list[_Window]]:
    windows = sorted(windows, key=lambda window: window.start - window.stop)
    done = 0
    while done < len(windows):
        size = max(num_tokens // (windows[done].stop - windows[done].start - 1), 1)
        yield windows[done : done + size]
        done += size


def _score_windows(model: Any, batch: list[_Window]) -> None:
    rows = [passage.ids[start:stop] for passage, start, _, stop in batch]
    # Padding is on the right, where causal attention keeps it from the text.
    ids = torch.tensor([row + [_IGNORED] * (len(rows[0]) - len(row)) for row in rows], device=model.device)
    inputs = ids[:, :-1].clamp(min=0)
    logits = model(input_ids=inputs, attention_mask=torch.ones_like(inputs), use_cache=False).logits
    losses = F.cross_entropy(logits.flatten(0, 1).float(), ids[:, 1:].flatten(), reduction="none")
    for (passage, start, first, stop), nats in zip(batch, losses.view(len(batch), -1).cpu().numpy(), strict=True):
        skipped = passage.targets.start
        passage.nats[first - skipped : stop - skipped] = nats[first - start - 1 : stop - start - 1]


def _score(document: str, passage: _Passage) -> DocumentScore:
    text, chars, nats = passage.text, passage.chars, passage.nats
    totals = float(nats.sum()), len(nats), len(chars), len(text[chars.start : chars.stop].encode())
    if not isinstance(document, EvaluationSpan) or passage.aligned is None:
        return DocumentScore(*totals)
    skipped = max(chars.start - _LONGEST_WORD, 0)
    tokens = slice(passage.targets.start - 1, passage.targets.stop - 1)
    starts, ends = passage.aligned.starts[tokens] - skipped, passage.aligned.ends[tokens] - skipped
    kind_nats = nats_by_kind(text[skipped:], starts, ends, nats[: len(starts)])
    kind_nats[OTHER] += float(nats[len(starts) :].sum())  # the closing [SEP]
    kind_bytes = bytes_by_kind(text[skipped:], chars.start - skipped, chars.stop - skipped)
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
    return Moments(len(sums), sums.sum(0), sums.T @ sums)


def bits_per_byte(moments: Moments) -> Estimate:
    """Return the bits per byte of some scores."""
    return moments.ratio(_NLL, _BYTES).map(lambda nats: nats / math.log(2))


def _exp(nats: float) -> float:
    return math.exp(min(nats, _LARGEST_EXPONENT))
