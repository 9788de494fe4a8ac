"""Estimate what a study still takes on this machine, from a few real steps of each arm."""

import io
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from fz.data.sources.source import Source
from fz.errors import FzError
from fz.runtime.formatting import duration
from fz.study.plan import Study, StudyRun
from fz.study.records import is_settled
from fz.study.tuning import read_tuning
from fz.train.settings import RunSettings

if TYPE_CHECKING:
    from fz.train.step_cost import RunCost

_STEP_SECONDS = 0.5  # a step of the trial is cut to about this
_START_SECONDS = 12.0  # of each run: imports, the tokenizer and checkpoints
_FORWARD_SHARE = 0.45  # of a training pass, with the work around the model
_TASK_CHARS = 400_000  # about what a thousand items hold
_GENERATED_COST = 3  # a generated token against a scored one


def later_trials(run: StudyRun) -> int:
    """Return how many rates an arm tries once it has chosen its size."""
    return max(len(run.condition.rates) - 1, 0) if run.sizes else 0


def expected_time(study: Study, devices: int) -> str:
    """Say how long the runs that are left will take, or why that is not known."""
    seconds, count = 0.0, 0
    try:
        for first in study.first_runs:
            left = [run for run in study.runs if (run.condition, run.arm) == (first.condition, first.arm)]
            left = [run for run in left if not is_settled(run)]
            if not left:
                continue
            tuning = read_tuning(first) if first.is_tuned else None
            trials = len(tuning.pending) + later_trials(first) * bool(tuning.sizes.pending) if tuning else 0
            settings = replace(first, vocab_size=(tuning and tuning.size) or first.middle_size).describe()
            of_trial, of_seed = run_seconds(settings, time_steps(settings, devices))
            seconds, count = seconds + trials * of_trial + len(left) * of_seed, count + trials + len(left)
    except FzError as error:
        return f"The time cannot be estimated here: {error}"
    more = " A best value at an end of its list adds trials." * any(run.is_tuned for run in study.first_runs)
    total = duration(seconds / min(devices, max(count, 1)))
    return f"Expected time on this machine: about {total} for {count} runs, without staging.{more}" if count else ""


def time_steps(settings: RunSettings, devices: int, *, may_download: bool = False) -> "RunCost":
    """Return the cost of training on one of `devices`. Unless it `may_download`, Python's library stands in."""
    import torch

    from fz.runtime.devices import choose_accelerator, choose_precision, training_on
    from fz.runtime.launch import quiet_job
    from fz.train.trial import estimate_run, stage_sample

    data, threads = settings.data, torch.get_num_threads()
    if not may_download and not all(source.is_local() for source, _ in data.sources()):
        data = replace(data, **vars(Source(cache_dir=data.cache_dir)))
    device = torch.device(choose_accelerator(settings.trainer.accelerator))
    precision = choose_precision(settings.trainer.precision, device.type, (0,))
    with TemporaryDirectory() as scratch, quiet_job(), training_on(device.type), redirect_stderr(io.StringIO()):
        try:
            torch.set_num_threads(max(threads // devices, 1))
            alone = replace(settings, trainer=replace(settings.trainer, devices=1, num_nodes=1, strategy="auto"))
            sample = stage_sample(data, Path(scratch))
            return estimate_run(alone, sample, Path(scratch, "run"), device, precision, _STEP_SECONDS)
        finally:
            torch.set_num_threads(threads)


def run_seconds(settings: RunSettings, cost: "RunCost") -> tuple[float, float]:
    """Return the time of a trial and of a seed."""
    token_seconds, evaluation = _FORWARD_SHARE * cost.token_seconds, settings.evaluation
    char_seconds = token_seconds / cost.chars_per_token
    scoring = char_seconds * (settings.data.max_validation_chars or 0)
    trial = _START_SECONDS + cost.steps * cost.step_seconds + scoring
    validations = cost.steps / settings.trainer.val_check_interval * (settings.trainer.limit_val_batches != 0)
    generated = evaluation.prompts * (1 + evaluation.both_constraints) * evaluation.max_new_tokens
    others = char_seconds * _TASK_CHARS * len(evaluation.task_names()) + token_seconds * _GENERATED_COST * generated
    return trial, trial + scoring * (validations + 3 * evaluation.robustness + 3 * bool(settings.init_from)) + others
