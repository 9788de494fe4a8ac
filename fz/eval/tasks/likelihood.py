"""The likelihood of the held-out text (Table 3 of the paper): by span, by kind, by source and on changed text."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from itertools import chain
from typing import Any

import numpy as np

from fz.codec.unicode import without_accents
from fz.data.mixture import AnyCorpus, Mixture
from fz.data.spans import EvaluationSpan, SplitName, document_batches, scored_spans
from fz.errors import FzError
from fz.eval.breakdown import KINDS
from fz.eval.likelihood import SPAN_COLUMNS, Likelihood, bits_per_byte, cluster_moments, score_documents
from fz.eval.results import Evaluation
from fz.eval.settings import EvaluationSettings
from fz.eval.statistics import student_quantile
from fz.runtime import ranks
from fz.runtime.formatting import spreadsheet_text
from fz.runtime.terminal import Progress
from fz.tokenizers.hugging_face import AnyTokenizer

VARIANTS = ("upper", "lower", "unaccented")
_CHANGES: dict[str, Callable[[str], str]] = dict(zip(VARIANTS, (str.upper, str.lower, without_accents), strict=True))


def evaluate_likelihood(
    model: Any,
    tokenizer: AnyTokenizer,
    batches: Callable[[], Iterable[Sequence[EvaluationSpan]]],
    settings: EvaluationSettings,
    *,
    split_chars: int,
    max_chars: int | None = None,
    known: Evaluation | None = None,
) -> Evaluation:
    """Score the spans that `batches` gives, alike at each call and in each process.

    They come from `split_chars` characters, under a cap of `max_chars`. `known` is what a `Likelihood`
    made of them without a stride.
    """
    num_chars = min(split_chars, max_chars or split_chars)
    score = partial(_score_all, model, tokenizer, num_chars=num_chars, stride=settings.stride)

    def spans() -> Iterator[EvaluationSpan]:
        return chain.from_iterable(batches())

    hashed, num_spans = sha256(), 0
    for span in spans():
        hashed.update(span.encode() + b"\xff")
        num_spans += 1
    is_known = known and known.span_rows is not None and len(known.span_rows) == num_spans and not settings.stride
    scores = known if known and is_known else score("Scoring", batches())
    variants = {}
    for variant in VARIANTS if settings.robustness else ():
        changed_batches = ([changed(span, variant) for span in batch] for batch in batches())
        variants[variant] = np.asarray(score(f"Scoring ({variant})", changed_batches).span_rows)
    table = SpanTable.of(spans(), np.asarray(scores.span_rows), variants)
    facts = table.summary() | {"text_digest": hashed.hexdigest()[:16], "stride": settings.stride}
    if num_chars < split_chars:
        facts["uncapped_interval"] = uncapped_interval(table.rows, num_chars / split_chars)
    return scores | Evaluation(facts=facts, places_csv=table.as_csv())


def _score_all(
    model: Any,
    tokenizer: AnyTokenizer,
    stage: str,
    batches: Iterable[Sequence[EvaluationSpan]],
    *,
    num_chars: int,
    stride: int | None,
) -> Evaluation:
    metric = Likelihood()
    metric.update([])
    with Progress(stage, num_chars, "characters", visible=ranks.rank() == 0) as progress:
        for index, batch in enumerate(batches):
            if index % ranks.world_size() == ranks.rank():
                metric.update(score_documents(model, tokenizer, batch, stride=stride))
            progress.advance(sum(map(len, batch)))
    scores = Evaluation.of(metric)
    if not scores.figures["token_loss"] < float("inf"):
        raise FzError("The model's loss is not finite: its weights have diverged. Use an earlier checkpoint.")
    return scores


def assess_likelihood(
    model: Any,
    tokenizer: AnyTokenizer,
    corpus: AnyCorpus,
    settings: EvaluationSettings,
    *,
    split: SplitName = "validation",
    max_chars: int | None,
    known: Evaluation | None = None,
) -> Evaluation:
    """Return the scores of the paper's Table 3. `known` is a validation of these weights, which may spare the work."""
    num_chars = (corpus.whole if split == "all" else corpus.validation).num_chars
    if not num_chars:
        raise FzError(f"{corpus.name} is too small to have a validation split. Score it whole with --split all.")
    if isinstance(corpus, Mixture):  # it has no one split that an `uncapped_interval` could speak of
        num_chars = min(num_chars, max_chars or num_chars)

    def batches() -> Iterator[list[EvaluationSpan]]:
        return document_batches(scored_spans(corpus, max_chars, split))

    scores = evaluate_likelihood(
        model, tokenizer, batches, settings, split_chars=num_chars, max_chars=max_chars, known=known
    )
    facts = {
        "source": corpus.name,
        "split": "tuning" if corpus.is_tuning and split == "validation" else split,
        "vocab_size": tokenizer.vocab_size,
        "parameters": model.num_parameters(),
    }
    return scores | Evaluation(facts=facts)


@dataclass(frozen=True)
class SpanTable:
    """A row of `SPAN_COLUMNS` for each span, where the spans are, and their rows under each change of the text."""

    rows: np.ndarray
    origins: list[tuple[str, int, int]]  # source, document, start
    variants: dict[str, np.ndarray]

    @classmethod
    def of(cls, spans: Iterable[EvaluationSpan], rows: np.ndarray, variants: dict[str, np.ndarray]) -> "SpanTable":
        """Return the table of `spans`, which got the scores in `rows`."""
        return cls(rows, [(span.source, span.document, span.start) for span in spans], variants)

    def summary(self) -> dict[str, Any]:
        """Return what `evaluation.json` says of the spans."""
        facts = {
            "num_documents": len({(source, document) for source, document, _ in self.origins}),
            "num_places": len(self.rows),
            "breakdown": {kind: self._of_kind(kind) for kind in KINDS},
            "robustness": {name: self._of_variant(rows) for name, rows in self.variants.items()},
            "by_source": self._by_source(),
        }
        return {key: value for key, value in facts.items() if value}

    def as_csv(self) -> str:
        """Return the content of `places.csv`."""
        sources, documents, starts = zip(*self.origins, strict=True)
        columns: dict[str, Iterable[Any]] = {
            "place": _column(self.rows, "place"),
            "source": map(spreadsheet_text, sources),
            "document": documents,
            "cluster": _column(self.rows, "cluster"),
            "start": starts,
        }
        for name in ("chars", "bytes", "tokens", "nll_nats", *(f"{kind}_nll_nats" for kind in KINDS)):
            columns[name] = _column(self.rows, name)
        for variant, rows in self.variants.items():
            columns |= {f"{variant}_{name}": _column(rows, name) for name in ("nll_nats", "bytes")}
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
        return text.getvalue()

    def _of_kind(self, kind: str) -> dict[str, float]:
        nats, num_bytes = (sum(_column(self.rows, f"{kind}_{name}")) for name in ("nll_nats", "bytes"))
        return {"bits": nats / math.log(2), "num_bytes": num_bytes}

    def _of_variant(self, rows: np.ndarray) -> dict[str, Any]:
        return _rate(rows) | {"bits_ratio": sum(_column(rows, "nll_nats")) / sum(_column(self.rows, "nll_nats"))}

    def _by_source(self) -> dict[str, dict[str, Any]]:
        sources = np.array([source for source, _, _ in self.origins])
        shares = {name: self.rows[sources == name] for name in dict.fromkeys(sources.tolist()) if name}
        return {
            name: _rate(rows) | {"num_bytes": sum(_column(rows, "bytes")), "num_places": len(rows)}
            for name, rows in shares.items()
        }


def uncapped_interval(rows: np.ndarray, scored_share: float) -> tuple[float, float] | None:
    """Return where the bits per byte of the whole split lie, with 95% confidence, given a sample of its spans.

    The documents are fixed here, and only the choice of spans is chance. Each stratum gave one stretch, so the
    variance comes from the differences between neighbours.
    """
    if len(rows) < 2:
        return None
    bits, sizes = np.array(_column(rows, "nll_nats")) / math.log(2), np.array(_column(rows, "bytes"))
    rate = float(bits.sum() / sizes.sum())
    steps = np.diff(bits - rate * sizes)
    variance = (1 - scored_share) * len(rows) * np.mean(steps**2) / 2
    half_width = student_quantile(len(rows)) * math.sqrt(variance) / float(sizes.sum())
    return max(rate - half_width, 0.0), rate + half_width


def _rate(rows: np.ndarray) -> dict[str, Any]:
    estimate = bits_per_byte(cluster_moments(rows))
    return {"bits_per_byte": estimate.value, "interval": estimate.interval}


def _column(rows: np.ndarray, name: str) -> list[Any]:
    values = rows[:, SPAN_COLUMNS.index(name)]
    return (values if name.endswith("nats") else values.astype(np.int64)).tolist()


def changed(span: EvaluationSpan, variant: str) -> EvaluationSpan:
    """Return `span` as it would be if its whole document had the change that `variant` names."""
    change = _CHANGES[variant]
    return EvaluationSpan(change(span), **vars(span) | {"before": change(span.before), "after": change(span.after)})
