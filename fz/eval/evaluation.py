"""Evaluate a model, with the work shared among all processes, and store the result."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from hashlib import sha256
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fz import ranks
from fz.errors import FzError
from fz.eval.generating.outcome import Generation
from fz.eval.generation import Generator
from fz.eval.likelihood import Likelihood, score_documents
from fz.eval.metrics import metrics_for
from fz.eval.prompts import choose_prompts
from fz.eval.rules import LENGTH_INDEPENDENT, SCORING_VERSION, VARIANTS
from fz.eval.scoring.place_table import PlaceTable, uncapped_interval
from fz.eval.scoring.variants import changed
from fz.eval.settings import EvaluationSettings
from fz.eval.sums import SumMetric
from fz.foreign_tokenizer import AnyTokenizer
from fz.places import Place
from fz.run_files import RunFiles
from fz.storage import check_version, digest, read_json, write_json, write_text
from fz.terminal import Progress

FORMAT_VERSION = 1
_MOST_TOKEN_LIMITED_PCT = 1.0
_ALWAYS_THERE = ("intervals", "source", "split", "constraint", "num_documents", "num_chars", "num_prompts")


@dataclass(frozen=True)
class Evaluation:
    """Figures by key, their 95% intervals, how they were made, and the places and generations behind them."""

    figures: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    generations: list[Generation] = field(default_factory=list)
    place_rows: np.ndarray | None = None
    places_csv: str = ""

    @classmethod
    def of(cls, metric: SumMetric) -> "Evaluation":
        """Return what `metric` has added up over all processes."""
        rows = metric.places() if isinstance(metric, Likelihood) else None
        return cls(metric.compute(), metric.intervals(), place_rows=rows)

    def __or__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.figures | other.figures,
            self.intervals | other.intervals,
            self.facts | other.facts,
            self.generations + other.generations,
            self.place_rows if other.place_rows is None else other.place_rows,
            other.places_csv or self.places_csv,
        )

    def record(self) -> dict[str, Any]:
        """Return the content of `evaluation.json`."""
        versions = {"format_version": FORMAT_VERSION, "scoring_version": SCORING_VERSION}
        return {**versions, **self.figures, "intervals": self.intervals, **self.facts}

    def save(self, folder: Path) -> None:
        """Write the result files. `evaluation.json` comes last, so its presence vouches for all."""
        lines = [json.dumps(asdict(generation)) + "\n" for generation in self.generations]
        files = RunFiles(folder)
        write_text(files.generations, "".join(lines))
        write_text(files.places, self.places_csv)
        write_json(files.evaluation, self.record())


def read_evaluation(path: Path) -> dict[str, Any]:
    """Return the content of an `evaluation.json`."""
    record = read_json(path, "evaluation")
    check_version(record, FORMAT_VERSION, f"The evaluation {path}")
    if missing := [key for key in _ALWAYS_THERE if key not in record]:
        raise FzError(f"The evaluation {path} lacks {missing[0]}. Delete it, and `fz fit` evaluates the run again.")
    return record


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


def evaluate_generation(
    model: Any, tokenizer: AnyTokenizer, documents: Iterable[str], settings: EvaluationSettings, *, python: bool
) -> Evaluation:
    """Continue prompts taken from `documents`. `python` says what the corpus is, unless the settings do."""
    python = python if settings.python is None else settings.python
    prompts = choose_prompts(documents, settings.prompts, python=python) if settings.prompts else []
    if len(prompts) < settings.prompts:
        kind = "`def` lines" if python else "prompts"
        ranks.note_once(f"The text has only {len(prompts)} distinct {kind} of the {settings.prompts} asked for.")
    generator = Generator(model, tokenizer, settings)
    applied = asdict(settings) | {"constraint": generator.constraint, "heal": generator.heals}
    facts: dict[str, Any] = {"constraint": generator.constraint, "num_prompts": len(prompts), "python": python}
    result = Evaluation(facts=facts | {"settings": applied, "length_independent": []})
    if not prompts:
        return result

    starts = range(0, len(prompts), settings.batch_size)
    own: dict[int, list[Generation]] = {}
    with Progress(f"Generating ({generator.constraint})", len(prompts), "prompts", visible=ranks.rank() == 0) as bar:
        for start in starts[ranks.rank() :: ranks.world_size()]:
            own[start] = generator.generate(prompts[start : start + settings.batch_size], start)
            bar.update(min(start + settings.batch_size * ranks.world_size(), len(prompts)))
    for metric in metrics_for(python=python, by_characters=bool(settings.max_new_chars)):
        metric.update([generation for batch in own.values() for generation in batch])
        result |= Evaluation.of(metric)
    batches = {start: batch for share in ranks.gather(own) for start, batch in share.items()}
    generations = [generation for start in starts for generation in batches[start]]
    reasons = Counter(generation.stop_reason for generation in generations)
    if reasons["context"]:
        ranks.note_once(f"{reasons['context']} generation(s) stopped at the end of the model's context.")
    result.figures.setdefault("repetition_matched_count", 0)
    facts = {"stop_reasons": dict(reasons), "prompts_digest": digest(prompts)[:16]}
    if settings.max_new_chars:
        facts["length_independent"] = _length_independent(result.figures)
    return result | Evaluation(facts=facts, generations=generations)


def _length_independent(figures: dict[str, float]) -> list[str]:
    """Return the figures that compare across tokenizers: none, if tokens ran out before the characters did."""
    if (share := figures["token_limited_pct"]) > _MOST_TOKEN_LIMITED_PCT:
        ranks.note_once(
            f"{share:.1f}% of the generations ran out of tokens before max_new_chars, so their figures depend on "
            "the length of tokens. Lower max_new_chars, or raise max_new_tokens if the context has room."
        )
        return []
    return [key for key in LENGTH_INDEPENDENT if key in figures]
