"""Evaluate a model, with the work shared among all processes, and store the result."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from fz import ranks
from fz.errors import FzError
from fz.eval.generation import Generation, Generator
from fz.eval.likelihood import Likelihood, score_documents
from fz.eval.metrics import PYTHON_METRICS, TEXT_METRICS
from fz.eval.prompts import choose_prompts
from fz.eval.settings import EvaluationSettings
from fz.eval.sums import SumMetric
from fz.foreign_tokenizer import AnyTokenizer
from fz.storage import check_version, digest, read_json, write_json, write_text
from fz.terminal import Progress

FORMAT_VERSION = 1
_ALWAYS_THERE = ("intervals", "source", "split", "constraint", "num_documents", "num_chars", "num_prompts")


@dataclass(frozen=True)
class Evaluation:
    """Figures by key, their 95% intervals, facts about how they were made, and the generations behind them."""

    figures: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    generations: list[Generation] = field(default_factory=list)

    @classmethod
    def of(cls, metric: SumMetric) -> "Evaluation":
        """Return what `metric` has added up over all processes."""
        return cls(metric.compute(), metric.intervals())

    def __or__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.figures | other.figures,
            self.intervals | other.intervals,
            self.facts | other.facts,
            self.generations + other.generations,
        )

    def record(self) -> dict[str, Any]:
        """Return the content of `evaluation.json`."""
        return {"format_version": FORMAT_VERSION, **self.figures, "intervals": self.intervals, **self.facts}

    def save(self, folder: Path) -> None:
        """Write `generations.jsonl` and then `evaluation.json`, whose presence so vouches for both."""
        lines = [json.dumps(asdict(generation)) + "\n" for generation in self.generations]
        write_text(folder / "generations.jsonl", "".join(lines))
        write_json(folder / "evaluation.json", self.record())


def read_evaluation(path: Path) -> dict[str, Any]:
    """Return the content of an `evaluation.json`."""
    record = read_json(path, "evaluation")
    check_version(record, FORMAT_VERSION, f"The evaluation {path}")
    if missing := [key for key in _ALWAYS_THERE if key not in record]:
        raise FzError(f"The evaluation {path} lacks {missing[0]}. Delete it, and `fz fit` evaluates the run again.")
    return record


def text_digest(batches: Iterable[Sequence[str]]) -> str:
    """Return a hash that tells whether two evaluations scored the same documents."""
    hashed = sha256()
    for batch in batches:
        for document in batch:
            hashed.update(document.encode() + b"\xff")
    return hashed.hexdigest()[:16]


def evaluate_likelihood(
    model: Any, tokenizer: AnyTokenizer, batches: Iterable[Sequence[str]], num_chars: int
) -> Evaluation:
    """Score batches of documents, which hold about `num_chars` characters and are the same in each process."""
    metric = Likelihood()
    metric.update([])
    with Progress("Scoring", num_chars, "characters", visible=ranks.rank() == 0) as progress:
        for index, batch in enumerate(batches):
            if index % ranks.world_size() == ranks.rank():
                metric.update(score_documents(model, tokenizer, batch))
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
    facts = {"constraint": generator.constraint, "num_prompts": len(prompts), "python": python}
    result = Evaluation(facts=facts | {"settings": asdict(settings) | {"constraint": generator.constraint}})
    if not prompts:
        return result

    starts = range(0, len(prompts), settings.batch_size)
    own: dict[int, list[Generation]] = {}
    with Progress(f"Generating ({generator.constraint})", len(prompts), "prompts", visible=ranks.rank() == 0) as bar:
        for start in starts[ranks.rank() :: ranks.world_size()]:
            own[start] = generator.generate(prompts[start : start + settings.batch_size], start)
            bar.update(min(start + settings.batch_size * ranks.world_size(), len(prompts)))
    for kind_of_metric in (*TEXT_METRICS, *(PYTHON_METRICS if python else ())):
        metric = kind_of_metric()
        metric.update([generation for batch in own.values() for generation in batch])
        result |= Evaluation.of(metric)
    batches = {start: batch for share in ranks.gather(own) for start, batch in share.items()}
    generations = [generation for start in starts for generation in batches[start]]
    reasons = Counter(generation.stop_reason for generation in generations)
    if reasons["context"]:
        ranks.note_once(f"{reasons['context']} generation(s) stopped at the end of the model's context.")
    result.figures.setdefault("repetition_matched_count", 0)
    facts = {"stop_reasons": dict(reasons), "prompts_digest": digest(prompts)[:16]}
    return result | Evaluation(facts=facts, generations=generations)
