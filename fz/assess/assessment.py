"""Evaluate a loaded model on a corpus, and record what decides whether two results can be compared."""

from collections.abc import Iterator, Mapping
from typing import Any

from fz.data.batching import document_batches
from fz.data.mixture import AnyCorpus, Mixture
from fz.data.scored_places import SplitName, scored_places
from fz.errors import FzError
from fz.eval.evaluation import Evaluation, evaluate_generation, evaluate_likelihood
from fz.eval.settings import EvaluationSettings
from fz.foreign_tokenizer import AnyTokenizer
from fz.machine.hardware import normalize_precision
from fz.places import Place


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


def assess_generation(
    model: Any,
    tokenizer: AnyTokenizer,
    corpus: AnyCorpus,
    settings: EvaluationSettings,
    split: SplitName = "validation",
) -> Evaluation:
    """Return the scores of the paper's Table 4."""
    documents = corpus.documents() if split == "all" else corpus.validation.documents()
    return evaluate_generation(model, tokenizer, documents, settings, python=corpus.is_python)


def training_facts(record: Mapping[str, Any], overlap_pct: float | None) -> Evaluation:
    """Return what an evaluation says of the model's training. What the record does not tell is None."""
    facts: dict[str, Any] = {"train_overlap_pct": overlap_pct}
    if record:
        config = record["config"]
        facts["training"] = record["training"]
        facts["trained_on"] = {
            "corpus": record["corpus"],
            "order": record.get("order"),
            "precision": normalize_precision(record.get("precision") or config.get("trainer", {}).get("precision")),
            "tuning": config["data"].get("tuning", False),
        }
    return Evaluation(facts=facts)
