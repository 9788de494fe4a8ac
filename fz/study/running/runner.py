"""Train the runs of a study one after another, each as an ordinary `fz fit`."""

import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import yaml

from fz.machine.child import Exit, run_command
from fz.run_files import RunFiles
from fz.storage import write_text
from fz.study.plan.study import Study, StudyRun
from fz.study.running.claiming import claim
from fz.study.running.records import check_unchanged, is_settled, write_record
from fz.study.running.timing import Forecast
from fz.study.running.tuning import read_tuning
from fz.terminal import note

_STOP_STATUSES = (128 + signal.SIGINT, 128 + signal.SIGTERM)


@dataclass
class Outcome:
    """What a pass over runs came to. `stop_status` is the exit status to give if it was cut short."""

    failures: dict[str, str] = field(default_factory=dict)
    stop_status: int | None = None


def train(study: Study, runs: Sequence[StudyRun]) -> Outcome:
    """Train those of `runs` that are not finished, after the trials that choose their learning rates.

    A failure does not stop the others; a signal does. A job waits only for a run that a living job is training, and
    only when it has nothing else to do, so jobs can share a study and start in any order.
    """
    outcome = Outcome()
    forecast = Forecast(study) if len(runs) > 1 else None
    while outcome.stop_status is None and (ready := _ready(runs, outcome)):
        for run in ready:
            if _attempt(study, run, outcome, forecast, wait=False):
                break
        else:
            _attempt(study, ready[0], outcome, forecast, wait=True)
    return outcome


def _ready(runs: Sequence[StudyRun], outcome: Outcome) -> list[StudyRun]:
    """Return what can be trained now on the way to `runs`. Those that can get no learning rate become failures."""
    ready = []
    for run in runs:
        if is_settled(run) or run.name in outcome.failures:
            continue
        if not run.awaits_rate:
            ready.append(run)
            continue
        tuning = read_tuning(run)
        if tuning.best is not None:
            ready.append(replace(run, learning_rate=tuning.best))
        elif not tuning.pending:
            outcome.failures[run.name] = "Training diverged at every learning rate tried. List lower ones in `tune`."
        elif failed := [trial.name for trial in tuning.pending if trial.name in outcome.failures]:
            outcome.failures[run.name] = f"It has no learning rate, since {failed[0]} failed."
        else:
            ready += tuning.pending
    return ready


def _attempt(study: Study, run: StudyRun, outcome: Outcome, forecast: Forecast | None, *, wait: bool) -> bool:
    """Train `run`, unless another job has done so. Return False if another job is still at it."""
    with claim(run, wait=wait) as is_ours:
        if not is_ours:
            return False
        if is_settled(run):
            return True
        done = sum(map(is_settled, study.tasks))
        rate = f" at learning rate {run.learning_rate:g}" if run.learning_rate and not run.is_trial else ""
        note(f"Training {run.name}{rate} ({done} of {len(study.tasks)} runs finished)")
        is_new, started = not RunFiles(run.folder).last.exists(), time.monotonic()
        _take_note(run, _fit(study, run), outcome)
    if forecast and is_new and run.finished:
        forecast.add(run, time.monotonic() - started)
        if sentence := forecast.sentence():
            note(sentence)
    return True


def _fit(study: Study, run: StudyRun) -> Exit:
    check_unchanged(study)  # another job may have worked here since this one began
    write_record(run)
    config = run.beside(".yaml")
    write_text(config, yaml.safe_dump(run.describe().as_config(), sort_keys=False))
    return run_command(["fit", "--config", str(config), "--run_dir", str(run.folder)])


def _take_note(run: StudyRun, ended: Exit, outcome: Outcome) -> None:
    if ended.stop_signal:
        # SIGUSR1 is SLURM's warning, after which a run that has requeued its job exits with 0.
        requeued = ended.stop_signal == signal.SIGUSR1 and ended.status == 0
        outcome.stop_status = 0 if requeued else 128 + ended.stop_signal
    elif ended.status in _STOP_STATUSES or (ended.status == 0 and not run.finished):
        outcome.stop_status = ended.status
    elif not run.finished:
        write_record(run, ended.reason)
        if not is_settled(run):
            outcome.failures[run.name] = ended.reason
