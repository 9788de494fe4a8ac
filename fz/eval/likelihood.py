"""Score text under a model, per character and per byte, so that tokenizers can be compared (Table 3)."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F

from fz.codec.normalization import normalized
from fz.eval.inference import context_length, evaluating
from fz.eval.sums import Estimate, SumMetric
from fz.foreign_tokenizer import AnyTokenizer, with_start

_IGNORED = -100
_BATCH_LOGITS_CPU, _BATCH_LOGITS_GPU = 1 << 23, 1 << 27
_MOST_BATCH_TOKENS = 8192
_LARGEST_EXPONENT = 700.0


class DocumentScore(NamedTuple):
    """One document's negative log-likelihood and its size. The tokens include the closing `[SEP]`."""

    nll_nats: float
    num_tokens: int
    num_chars: int
    num_bytes: int


def score_documents(model: Any, tokenizer: AnyTokenizer, documents: Sequence[str]) -> list[DocumentScore]:
    """Score each document by itself: from `[SEP]`, each token predicted once, in consecutive windows."""
    texts = [normalized(document, nfc=tokenizer.normalize) for document in documents]
    encoded = [[*with_start(tokenizer, text), tokenizer.sep_id] for text in texts]
    length = context_length(model)
    windows = [
        (index, ids[start : start + length + 1])
        for index, ids in enumerate(encoded)
        for start in range(0, len(ids) - 1, length)
    ]
    nll_nats = [0.0] * len(texts)
    with evaluating(model):
        num_logits = _BATCH_LOGITS_CPU if model.device.type == "cpu" else _BATCH_LOGITS_GPU
        for batch in _batches(windows, min(num_logits // tokenizer.vocab_size, _MOST_BATCH_TOKENS)):
            width = len(batch[0][1])
            ids = torch.tensor([w + [_IGNORED] * (width - len(w)) for _, w in batch], device=model.device)
            # Padding is on the right, where causal attention keeps it from the text.
            inputs = ids[:, :-1].clamp(min=0)
            logits = model(input_ids=inputs, attention_mask=torch.ones_like(inputs), use_cache=False).logits
            losses = F.cross_entropy(logits.flatten(0, 1).float(), ids[:, 1:].flatten(), reduction="none")
            sums = losses.view(len(batch), -1).cpu().double().sum(1)
            for (index, _), nll in zip(batch, sums.tolist(), strict=True):
                nll_nats[index] += nll
    return [
        DocumentScore(nll, len(ids) - 1, len(text), len(text.encode()))
        for nll, ids, text in zip(nll_nats, encoded, texts, strict=True)
    ]


def _batches(windows: list[tuple[int, list[int]]], num_tokens: int) -> Iterator[list[tuple[int, list[int]]]]:
    windows = sorted(windows, key=lambda window: -len(window[1]))
    start = 0
    while start < len(windows):
        size = max(num_tokens // (len(windows[start][1]) - 1), 1)
        yield windows[start : start + size]
        start += size


class Likelihood(SumMetric):
    """`token_loss`, `token_ppl`, `char_ppl`, `bits_per_byte` and `chars_per_token`, with the totals behind them.

    The intervals treat documents as the independent draws.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(len(DocumentScore._fields), **options)

    def update(self, scores: Sequence[DocumentScore]) -> None:
        """Add the output of `score_documents`, which may be empty."""
        self._add(scores)

    def _estimates(self) -> dict[str, Estimate]:
        nll, tokens, chars, size = range(4)
        token_loss = self._ratio(nll, tokens)
        return {
            "bits_per_byte": self._ratio(nll, size).map(lambda nats: nats / math.log(2)),
            "char_ppl": self._ratio(nll, chars).map(_exp),
            "token_loss": token_loss,
            "token_ppl": token_loss.map(_exp),
            "chars_per_token": self._ratio(chars, tokens),
            "num_documents": Estimate(int(self.count), None),
            "num_tokens": Estimate(int(self.sums[tokens]), None),
            "num_chars": Estimate(int(self.sums[chars]), None),
            "num_bytes": Estimate(int(self.sums[size]), None),
        }


def _exp(nats: float) -> float:
    return math.exp(min(nats, _LARGEST_EXPONENT))
