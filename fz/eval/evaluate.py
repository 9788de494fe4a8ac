"""Evaluate a model: at the end of its run, or stored, as `fz.evaluate` and `fz evaluate` do."""

import json
import os
import re
import signal
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial, reduce
from operator import or_
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Literal

from fz.data.mixture import AnyCorpus, corpora_of
from fz.data.overlap import unseen_text
from fz.data.summary import chars_in_a_pass
from fz.errors import FzError
from fz.eval.adaptation import Adaptation
from fz.eval.interface import HeldOutText, Task
from fz.eval.results import SCORING_VERSION, Evaluation, read_evaluation
from fz.eval.scored_text import TextChoice, without_overlap
from fz.eval.settings import EvaluationRequest, EvaluationSettings, FinalEvaluationSettings, checked_options
from fz.eval.tasks import find_tasks
from fz.eval.tasks.generation import GenerationTask
from fz.eval.tasks.likelihood import LikelihoodTask
from fz.models.interface import Model
from fz.models.loading import LoadedModel, open_model
from fz.runtime import ranks
from fz.runtime.child_process import run_command
from fz.runtime.devices import choose_accelerator, normalize_precision
from fz.runtime.launch import join_for_evaluation, quiet_job
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import digest
from fz.tokenizers.interface import TokenizerProtocol


def evaluate(model: str | os.PathLike[str], **options: Any) -> dict[str, Any]:
    """Score a run folder, a checkpoint, an export or a Hugging Face model, and save the result.

    The options are the flags of `fz evaluate`, and the result is what its `--json` prints.
    """
    options.pop("json", None)
    request = EvaluationRequest.of(model, options)
    if request.job.devices > 1:
        return _evaluate_in_child(request)
    with quiet_job():
        result, folder = carry_out(request)
        try:
            ranks.on_first_rank(lambda: result.save(folder))
            ranks.note_once(f"Saved in {folder}")
        except FzError as error:
            if request.job.output:
                raise
            ranks.note_once(f"Warning: the result is not saved. {error}")
    return json.loads(json.dumps(result.record()))


def carry_out(request: EvaluationRequest) -> tuple[Evaluation, Path]:
    """Return the evaluation and the folder for it. With several devices, this program is started again for each."""
    job, settings = request.job, request.settings
    device = join_for_evaluation(job.accelerator, job.devices)
    loaded = open_model(request.model)
    model, tasks = loaded.ready_on(device), [LikelihoodTask(), *find_tasks(settings.task_names()), GenerationTask()]
    settings.check_context(model.context_length)
    settings.masked(loaded.tokenizer.codec)  # refuses an unknown name before the scoring
    choice = TextChoice(loaded.record, request.source, job.split)
    corpus, cap = choice.stage(), job.max_validation_chars or choice.default_max_chars()
    if choice.is_own:
        ranks.on_first_rank(lambda: unseen_text(corpus, cap).num_chars)  # the others then find it in the cache
    trained = choice.trained_corpora() if settings.task_names() else ()
    result = _run(tasks, model, loaded.tokenizer, HeldOutText(corpus, job.split, cap, choice.is_own, trained), settings)
    result |= training_facts(loaded.record, ranks.on_first_rank(lambda: choice.overlap_pct(corpus, cap)))
    return result, job.output_folder() or _result_folder(request, loaded, result)


def score_again(run_folder: str | os.PathLike[str], *, source: Any = None, **settings: Any) -> dict[str, Any]:
    """Replace a finished run's own evaluation by one under today's rules, and return it.

    `settings` override the run's `evaluation.*`, and `source` says where its text is now. Results of older rules are
    kept in `evaluations/scoring-N/`.
    """
    with quiet_job():
        loaded = open_model(run_folder)
        if loaded.run is None:
            raise FzError(f"{run_folder} is no run folder. Score it with `fz evaluate`.")
        run, earlier = loaded.run, read_evaluation(loaded.run.evaluation)
        config = loaded.record["config"]
        [changes] = checked_options(settings, FinalEvaluationSettings)
        chosen = FinalEvaluationSettings(**config["evaluation"] | changes)
        moved = config | {"data": config["data"] | {"source": source or config["data"]["source"]}}
        corpus = TextChoice(loaded.record | {"config": moved}, {}).stage()
        if corpus.fingerprint != loaded.record["corpus"]:
            raise FzError(f"The text that {run.path} was trained on has changed. Restore it, to score the run again.")
        if (version := earlier["scoring_version"]) != SCORING_VERSION:
            kept = RunFiles(run.evaluations / f"scoring-{version}")
            if not kept.evaluation.exists():  # else a job that was stopped has replaced some results already
                run.copy_results(kept.path)
        model = loaded.ready_on(choose_accelerator("auto"))
        evaluate_run(model, loaded.tokenizer, corpus, chosen, run.path, record=loaded.record)
    return read_evaluation(run.evaluation)


def _result_folder(request: EvaluationRequest, loaded: LoadedModel, result: Evaluation) -> Path:
    """Return a folder under `evaluations/` whose name depends on all that decides the result."""
    facts = result.facts
    deciding = [asdict(request.settings), facts["text_digest"], facts.get("prompts_digest"), loaded.record]
    label = f"{facts['source']}-{facts['constraint']}"
    if loaded.run:
        return loaded.run.evaluations / f"{label}-{digest([SCORING_VERSION, deciding])[:8]}"
    model = re.sub(r"[^\w.]+", "-", Path(request.model).resolve().name)
    return Path("evaluations", f"{model}-{label}-{digest([SCORING_VERSION, request.model, deciding])[:8]}")


def _evaluate_in_child(request: EvaluationRequest) -> dict[str, Any]:
    """Lightning starts a process for each device by running the program again, and that must not be the caller's."""
    options = asdict(request.job) | asdict(request.settings) | request.source
    with TemporaryFile() as output:
        ended = run_command(["evaluate", "--json", *_as_flags(options), "--", request.model], output=output)
        output.seek(0)
        printed = output.read().decode(errors="replace")
    if ended.stop_signal:
        signal.raise_signal(ended.stop_signal)  # it was meant for the caller too
    if ended.status:
        raise FzError(ended.reason)
    start = printed.index('{\n "format_version"')  # a library may have printed too
    return json.JSONDecoder().raw_decode(printed, start)[0]


def _as_flags(options: Mapping[str, Any]) -> list[str]:
    return [f"--{name}={value if isinstance(value, str) else json.dumps(value)}" for name, value in options.items()]


def evaluate_run(
    model: Model,
    tokenizer: TokenizerProtocol,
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
    text = _own_text(corpus, record["config"])
    scores = _run([LikelihoodTask(known), *find_tasks(settings.task_names())], model, tokenizer, text, settings)
    overlap = ranks.on_first_rank(lambda: without_overlap(record))
    scores |= training_facts(record, overlap)
    passes = record["training"]["chars_seen"] / chars_in_a_pass(corpus)
    scores |= Evaluation(facts={"passes": passes})
    if adaptation := adaptation_of(record["config"], corpus, settings, folder):
        scores |= adaptation.evaluation(model, tokenizer)
    # The run's own evaluation.json comes last, since it marks the run as finished.
    targets = {folder: settings}
    if settings.both_constraints:
        other: Literal["grammar", "none"] = "none" if settings.constraint == "grammar" else "grammar"
        targets = {RunFiles(folder).under_constraint(other).path: replace(settings, constraint=other)} | targets
    for target, chosen in targets.items():
        result = scores | _run([GenerationTask(is_timed=True)], model, tokenizer, text, chosen)
        ranks.on_first_rank(partial(result.save, target))


def adaptation_of(
    config: Mapping[str, Any], corpus: AnyCorpus, settings: FinalEvaluationSettings, folder: Path
) -> Adaptation | None:
    """Return what compares a run with its `init_from`. A run on tuning text only chooses a setting, so it has none."""
    is_compared = config.get("init_from") and not config["data"]["tuning"]
    return Adaptation(config, _own_text(corpus, config), settings, folder) if is_compared else None


def _own_text(corpus: AnyCorpus, config: Mapping[str, Any]) -> HeldOutText:
    cap = config["data"]["max_validation_chars"]
    return HeldOutText(corpus, max_chars=cap, is_own=True, trained=corpora_of(corpus))


def _run(
    tasks: Sequence[Task], model: Model, tokenizer: TokenizerProtocol, text: HeldOutText, settings: EvaluationSettings
) -> Evaluation:
    with model.evaluating():
        return reduce(or_, (task.evaluate(model, tokenizer, text, settings) for task in tasks))


def training_facts(record: Mapping[str, Any], overlap_pct: float | None) -> Evaluation:
    """Return what an evaluation says of the model's training. What the record does not tell is None."""
    facts: dict[str, Any] = {"train_overlap_pct": overlap_pct}
    if record:
        config = record["config"]
        facts["training"] = record["training"]
        facts["trained_on"] = {
            "corpus": record["corpus"],
            "order": record["order"],
            "precision": normalize_precision(record["precision"] or config.get("trainer", {}).get("precision")),
            "tuning": config["data"]["tuning"],
        }
    return Evaluation(facts=facts)
