"""Evaluate a loaded model on a corpus, and choose a place for the result that overwrites nothing else."""

import re
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, Literal

from fz import ranks
from fz.data.batching import document_batches
from fz.data.settings import DataSettings
from fz.data.sources.source import Source
from fz.data.staged.corpus import Corpus
from fz.data.staged.staging import find_staged, stage
from fz.errors import FzError
from fz.eval.evaluation import Evaluation, evaluate_generation, evaluate_likelihood, text_digest
from fz.eval.settings import EvaluationSettings
from fz.foreign_tokenizer import AnyTokenizer
from fz.models.loading import LoadedModel
from fz.storage import digest

SplitName = Literal["validation", "all"]


def assess_likelihood(
    model: Any,
    tokenizer: AnyTokenizer,
    corpus: Corpus,
    *,
    split: SplitName = "validation",
    max_chars: int | None,
    known: Evaluation | None = None,
) -> Evaluation:
    """Return the scores of the paper's Table 3. `known` spares scoring the text again where that is already done."""
    read = _reader(corpus, split)
    num_chars = corpus.validation.num_chars + (corpus.train.num_chars if split == "all" else 0)
    if not num_chars:
        raise FzError(f"{corpus.name} is too small to have a validation split. Score it whole with --split all.")
    if known is None:
        batches = document_batches(read(max_chars))
        known = evaluate_likelihood(model, tokenizer, batches, min(num_chars, max_chars or num_chars))
    facts = {
        "source": corpus.name,
        "split": split,
        "text_digest": text_digest(document_batches(read(max_chars))),
        "vocab_size": tokenizer.vocab_size,
        "parameters": model.num_parameters(),
    }
    return known | Evaluation(facts=facts)


def assess_generation(
    model: Any, tokenizer: AnyTokenizer, corpus: Corpus, settings: EvaluationSettings, split: SplitName = "validation"
) -> Evaluation:
    """Return the scores of the paper's Table 4."""
    return evaluate_generation(model, tokenizer, _reader(corpus, split)(None), settings, python=corpus.is_python)


def stage_for(loaded: LoadedModel, source: Source | None, cache_dir: str | None) -> Corpus:
    """Return the corpus of `source`, or else the one that the model was trained on. One process stages first."""

    def find() -> Corpus:
        if source is None and loaded.record:
            return _training_corpus(loaded.record, cache_dir)
        return stage(source or Source(cache_dir=cache_dir))

    name = ranks.on_first_rank(lambda: find().name)
    corpus = find()
    if source is None and not loaded.record:
        ranks.note_once(f"No --source given: scoring {name}.")
    elif source is None and corpus.fingerprint != loaded.record["corpus"]:
        ranks.note_once(f"Warning: {name} has changed since training, so its validation text may have too.")
    return corpus


def _training_corpus(record: dict[str, Any], cache_dir: str | None) -> Corpus:
    stored = record["config"]["data"]
    source = Source(**{field.name: stored[field.name] for field in fields(Source) if field.name in stored})
    if cache_dir or not source.cache_root().is_dir():  # the run's own cache may be on another machine
        source = replace(source, cache_dir=cache_dir)
    try:
        return find_staged(record["corpus"], source.cache_root()) or stage(source)
    except FzError as error:
        raise FzError(
            f"Cannot read the corpus that this model was trained on; give one with --source. {error}"
        ) from error


def default_max_chars(loaded: LoadedModel, split: SplitName) -> int | None:
    """Return the cap on scored text: the run's own for the validation split, and none for a whole corpus."""
    if split == "all":
        return None
    return (
        loaded.record["config"]["data"]["max_validation_chars"] if loaded.record else DataSettings.max_validation_chars
    )


def result_folder(name: str, loaded: LoadedModel, result: Evaluation, settings: EvaluationSettings) -> Path:
    """Return a folder under `evaluations/` whose name depends on all that decides the result."""
    deciding = [asdict(settings), result.facts["text_digest"], result.facts.get("prompts_digest"), loaded.record]
    label = f"{result.facts['source']}-{result.facts['constraint']}"
    if loaded.run:
        return loaded.run.path / "evaluations" / f"{label}-{digest(deciding)[:8]}"
    model = re.sub(r"[^\w.]+", "-", Path(name).resolve().name)
    return Path("evaluations", f"{model}-{label}-{digest([name, deciding])[:8]}")


def _reader(corpus: Corpus, split: SplitName) -> Callable[[int | None], Iterator[str]]:
    def whole_corpus(max_chars: int | None) -> Iterator[str]:
        left = max_chars
        for document in corpus.documents():
            yield document[:left]
            if left is not None and (left := left - len(document)) <= 0:
                return

    return whole_corpus if split == "all" else corpus.validation.documents
