"""Evaluate a stored model: what `fz.evaluate` and `fz evaluate` do, and scoring a finished run again."""

import json
import os
import re
import signal
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from fz import ranks
from fz.assess.assessment import assess_generation, assess_likelihood, training_facts
from fz.assess.final import evaluate_run
from fz.assess.request import EvaluationRequest, checked_options
from fz.assess.text_choice import TextChoice
from fz.errors import FzError
from fz.eval.evaluation import Evaluation, read_evaluation
from fz.eval.inference import context_length
from fz.eval.rules import SCORING_VERSION
from fz.eval.settings import FinalEvaluationSettings
from fz.machine.child import run_command
from fz.machine.hardware import choose_accelerator
from fz.machine.launching import join_for_evaluation
from fz.machine.quiet import quiet_job
from fz.models.loading import LoadedModel, open_model
from fz.run_files import RunFiles
from fz.storage import digest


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
    settings.check_context(context_length(loaded.model))
    choice = TextChoice(loaded.record, request.source, job.split)
    corpus, cap = choice.stage(), job.max_validation_chars or choice.default_max_chars()
    model = loaded.ready_on(device)
    result = assess_likelihood(model, loaded.tokenizer, corpus, settings, split=job.split, max_chars=cap)
    result |= assess_generation(model, loaded.tokenizer, corpus, settings, job.split)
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
        if (version := earlier.get("scoring_version", 1)) != SCORING_VERSION:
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
