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
from fz.data.spans import Place, SplitName, document_batches, scored_places
from fz.errors import FzError
from fz.eval.breakdown import KINDS
from fz.eval.likelihood import PLACE_COLUMNS, Likelihood, bits_per_byte, cluster_moments, score_documents
from fz.eval.results import Evaluation
from fz.eval.settings import EvaluationSettings
from fz.eval.statistics import student_reach
from fz.runtime import ranks
from fz.runtime.formatting import spreadsheet_text
from fz.runtime.terminal import Progress
from fz.tokenizers.hugging_face import AnyTokenizer

VARIANTS = ("upper", "lower", "unaccented")
_CHANGES: dict[str, Callable[[str], str]] = dict(zip(VARIANTS, (str.upper, str.lower, without_accents), strict=True))


def evaluate_likelihood(
    model: Any,
    tokenizer: AnyTokenizer,
    batches: Callable[[], Iterable[Sequence[Place]]],
    settings: EvaluationSettings,
    *,
    split_chars: int,
    max_chars: int | None = None,
    known: Evaluation | None = None,
) -> Evaluation:
    """Score the places that `batches` gives, alike at each call and in each process.

    They come from `split_chars` characters, under a cap of `max_chars`. `known` is what a `Likelihood`
    made of them without a stride.
    """
    num_chars = min(split_chars, max_chars or split_chars)
    score = partial(_score_all, model, tokenizer, num_chars=num_chars, stride=settings.stride)

    def places() -> Iterator[Place]:
        return chain.from_iterable(batches())

    hashed, num_places = sha256(), 0
    for place in places():
        hashed.update(place.encode() + b"\xff")
        num_places += 1
    is_known = known and known.place_rows is not None and len(known.place_rows) == num_places and not settings.stride
    scores = known if known and is_known else score("Scoring", batches())
    variants = {}
    for variant in VARIANTS if settings.robustness else ():
        changed_batches = ([changed(place, variant) for place in batch] for batch in batches())
        variants[variant] = np.asarray(score(f"Scoring ({variant})", changed_batches).place_rows)
    table = PlaceTable.of(places(), np.asarray(scores.place_rows), variants)
    facts = table.summary() | {"text_digest": hashed.hexdigest()[:16], "stride": settings.stride}
    if num_chars < split_chars:
        facts["uncapped_interval"] = uncapped_interval(table.rows, num_chars / split_chars)
    return scores | Evaluation(facts=facts, places_csv=table.as_csv())


def _score_all(
    model: Any,
    tokenizer: AnyTokenizer,
    stage: str,
    batches: Iterable[Sequence[Place]],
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

    def batches() -> Iterator[list[Place]]:
        return document_batches(scored_places(corpus, max_chars, split))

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
class PlaceTable:
    """A row of `PLACE_COLUMNS` for each place, where the places are, and their rows under each change of the text."""

    rows: np.ndarray
    origins: list[tuple[str, int, int]]  # source, document, start
    variants: dict[str, np.ndarray]

    @classmethod
    def of(cls, places: Iterable[Place], rows: np.ndarray, variants: dict[str, np.ndarray]) -> "PlaceTable":
        """Return the table of `places`, which got the scores in `rows`."""
        return cls(rows, [(place.source, place.document, place.start) for place in places], variants)

    def summary(self) -> dict[str, Any]:
        """Return what `evaluation.json` says of the places."""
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
    """Return where the bits per byte of the whole split lie, with 95% confidence, given a sample of its places.

    The documents are fixed here, and only the choice of places is chance. Each stratum gave one stretch, so the
    variance comes from the differences between neighbours.
    """
    if len(rows) < 2:
        return None
    bits, sizes = np.array(_column(rows, "nll_nats")) / math.log(2), np.array(_column(rows, "bytes"))
    rate = float(bits.sum() / sizes.sum())
    steps = np.diff(bits - rate * sizes)
    variance = (1 - scored_share) * len(rows) * np.mean(steps**2) / 2
    reach = student_reach(len(rows)) * math.sqrt(variance) / float(sizes.sum())
    return max(rate - reach, 0.0), rate + reach


def _rate(rows: np.ndarray) -> dict[str, Any]:
    estimate = bits_per_byte(cluster_moments(rows))
    return {"bits_per_byte": estimate.value, "interval": estimate.interval}


def _column(rows: np.ndarray, name: str) -> list[Any]:
    values = rows[:, PLACE_COLUMNS.index(name)]
    return (values if name.endswith("nats") else values.astype(np.int64)).tolist()


def changed(place: Place, variant: str) -> Place:
    """Return `place` as it would be if its whole document had the change that `variant` names."""
    change = _CHANGES[variant]
    return Place(change(place), **vars(place) | {"before": change(place.before), "after": change(place.after)})
