"""The evaluation that ends a run, and is kept in its folder."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from fz import ranks
from fz.assess.assessment import assess_generation, assess_likelihood, training_facts
from fz.assess.leakage import overlap_pct
from fz.data.mixture import AnyCorpus, corpora_of
from fz.eval.evaluation import Evaluation
from fz.eval.settings import FinalEvaluationSettings
from fz.foreign_tokenizer import AnyTokenizer
from fz.run_files import RunFiles


def evaluate_run(
    model: Any,
    tokenizer: AnyTokenizer,
    corpus: AnyCorpus,
    settings: FinalEvaluationSettings,
    folder: Path,
    *,
    record: Mapping[str, Any],
    known: Evaluation | None = None,
) -> None:
    """Score a run's model on its own held-out text, and write the results into `folder`. Every process must call this.

    `record` has the run's `config`, its `training` totals, and the `corpus`, `order` and `precision` that it
    trained on. `known` is the last validation, if it was of these weights.
    """
    cap = record["config"]["data"]["max_validation_chars"]
    scores = assess_likelihood(model, tokenizer, corpus, settings, max_chars=cap, known=known)
    overlap = ranks.on_first_rank(lambda: overlap_pct(record, corpora_of(corpus), corpus, cap, "validation"))
    scores |= training_facts(record, overlap)
    # The run's own evaluation.json comes last, since it marks the run as finished.
    tasks = {folder: settings}
    if settings.both_constraints:
        other: Literal["grammar", "none"] = "none" if settings.constraint == "grammar" else "grammar"
        tasks = {RunFiles(folder).under_constraint(other).path: replace(settings, constraint=other)} | tasks
    for target, chosen in tasks.items():
        result = scores | assess_generation(model, tokenizer, corpus, chosen)
        ranks.on_first_rank(partial(result.save, target))
