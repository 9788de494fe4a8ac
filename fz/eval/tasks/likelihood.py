"""The likelihood of the held-out text (Table 3 of the paper): by span, by kind, by source and on changed text."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import numpy as np

from fz.codec.codec import idle_rules
from fz.codec.unicode import normalized, without_accents
from fz.data.evaluation_spans import EvaluationSpan, document_batches
from fz.data.mixture import Mixture
from fz.errors import DivergedError, FzError
from fz.eval.breakdown import KINDS
from fz.eval.interface import HeldOutText, Task
from fz.eval.likelihood import SPAN_COLUMNS, Likelihood, bits_per_byte, cluster_moments, score_documents
from fz.eval.results import PER_TOKEN, Evaluation, Figure
from fz.eval.settings import EvaluationSettings
from fz.eval.statistics import student_quantile
from fz.models.interface import Model
from fz.runtime import ranks
from fz.runtime.formatting import spreadsheet_text
from fz.runtime.run_files import SPANS
from fz.runtime.terminal import Progress
from fz.tokenizers.interface import TokenizerProtocol
from fz.tokenizers.round_trip import RoundTrip, loss_remark

VARIANTS: dict[str, Callable[[str], str]] = {"upper": str.upper, "lower": str.lower, "unaccented": without_accents}
BITS_PER_BYTE = Figure("bits_per_byte", "Bits per byte", 4, "lower")


class LikelihoodTask(Task):
    """Its items are the evaluation spans. `known` is a validation of the same weights, which may spare the work."""

    name = "likelihood"
    figures = (
        BITS_PER_BYTE,
        Figure("char_ppl", "Character perplexity", 4, untested="restates bits per byte"),
        Figure("token_loss", "Token loss", 4, untested=PER_TOKEN),
        Figure("token_ppl", "Token perplexity", 2, untested=PER_TOKEN),
        Figure("chars_per_token", "Characters per token", 3),
    )

    def __init__(self, known: Evaluation | None = None) -> None:
        self._known = known

    def evaluate(
        self, model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
    ) -> Evaluation:
        corpus = text.corpus
        split_chars = (corpus.whole if text.split == "all" else corpus.validation).num_chars
        if not split_chars:
            raise FzError(f"{corpus.name} is too small to have a validation split. Score it whole with --split all.")
        num_chars = min(split_chars, text.max_chars or split_chars)
        num_scored = text.unseen.num_chars if text.unseen else num_chars
        scores = score_spans(model, tokenizer, text.spans, settings, num_scored, self._known)
        facts = {
            "source": corpus.name,
            "split": "tuning" if corpus.is_tuning and text.split == "validation" else text.split,
            "left_out_pct": text.unseen.left_out_pct if text.unseen else 0.0,
            "vocab_size": tokenizer.vocab_size,
            "parameters": model.num_parameters(),
        }
        if tokenizer.codec.rules:
            texts = (normalized(span.text, nfc=tokenizer.normalize) for span in text.spans())
            facts["idle_rules"] = idle_rules(tokenizer.codec, texts)
        if num_chars < split_chars and not isinstance(corpus, Mixture):  # that has no one split to speak of
            facts["uncapped_interval"] = uncapped_interval(np.asarray(scores.span_rows), num_chars / split_chars)
        return scores | Evaluation(facts=facts)


def score_spans(
    model: Any,
    tokenizer: TokenizerProtocol,
    spans: Callable[[], Iterable[EvaluationSpan]],
    settings: EvaluationSettings,
    num_chars: int | None = None,
    known: Evaluation | None = None,
) -> Evaluation:
    """Score the `num_chars` characters that `spans` gives, alike at each call and in each process."""
    windows = {"stride": settings.stride, "context_length": settings.context_length}

    def score(stage: str, wanted: Iterable[EvaluationSpan]) -> Evaluation:
        metric = Likelihood()
        metric.update([])
        with Progress(stage, num_chars, "characters", visible=ranks.rank() == 0) as progress:
            for index, batch in enumerate(document_batches(wanted)):
                if index % ranks.world_size() == ranks.rank():
                    metric.update(score_documents(model, tokenizer, batch, **windows))
                progress.advance(sum(len(span.text) for span in batch))
        scores = metric.evaluation()
        if not scores.figures["token_loss"] < float("inf"):
            raise DivergedError("The model's loss is not finite: its weights have diverged. Use an earlier checkpoint.")
        return scores

    hashed, num_spans, trip = sha256(), 0, RoundTrip(tokenizer)
    for span in spans():
        trip.add(span.text, span.before, span.after)
        hashed.update(span.text.encode() + b"\xff")
        num_spans += 1
    if remark := loss_remark(trip.facts()):
        ranks.note_once(f"Warning: the tokenizer {remark} ({trip.example}). That flatters its scores.")
    is_known = known and known.span_rows is not None and len(known.span_rows) == num_spans and not settings.stride
    scores = known if known and is_known else score("Scoring", spans())
    variants = {
        name: np.asarray(score(f"Scoring ({name})", _changed(spans(), change)).span_rows)
        for name, change in (VARIANTS.items() if settings.robustness else ())
    }
    table = SpanTable.of(spans(), np.asarray(scores.span_rows), variants)
    facts = table.summary() | trip.facts() | {"text_digest": hashed.hexdigest()[:16], **windows}
    return scores | Evaluation(facts=facts, files={SPANS: table.as_csv()})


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


def _changed(spans: Iterable[EvaluationSpan], change: Callable[[str], str]) -> Iterator[EvaluationSpan]:
    """Yield each span as it would be if its whole document were changed, which may move it."""
    last, end, group = None, 0, 0
    for span in spans:
        text, before, after = map(change, (span.text, span.before, span.after))
        between = span.text_since(last) if last else None
        start, group = (len(before), group + 1) if between is None else (end + len(change(between)), group)
        yield replace(span, text=text, before=before, after=after, start=start, document=group)
        last, end = span, start + len(text)
