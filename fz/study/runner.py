"""Train the runs of a study, each as an ordinary `fz fit` by one job at a time, or score them again."""

import signal
import statistics
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import yaml

from fz.errors import FzError
from fz.runtime.child_process import Exit, StopRelay, num_cores, run_command
from fz.runtime.formatting import duration
from fz.runtime.locks import Lock
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import write_text
from fz.runtime.terminal import note
from fz.study.definition import store_definition
from fz.study.plan import Study, StudyRun
from fz.study.records import check_unchanged, is_settled, read_record, record_evaluation, write_record
from fz.study.tuning import read_tuning

_STOP_STATUSES = (128 + signal.SIGINT, 128 + signal.SIGTERM)
_POLL_SECONDS = 2.0
_Variables = Mapping[str, str | None] | None


@dataclass
class Outcome:
    """What a pass over runs came to. `stop_status` is the exit status to give if it was cut short."""

    failures: dict[str, str] = field(default_factory=dict)
    stop_status: int | None = None


class Forecast:
    """Learns from the wall-clock time of the runs that this job trains from start to end."""

    def __init__(self, study: Study, devices: int) -> None:
        self._study, self._devices = study, devices
        self._timed: list[tuple[StudyRun, float]] = []

    def add(self, run: StudyRun, seconds: float) -> None:
        """Take note that the whole of `run` took `seconds`."""
        self._timed.append((run, seconds))

    def sentence(self) -> str | None:
        """Say how long one job needs for the runs that are known to be left, if any are."""
        left = [run for run in self._study.runs if not run.finished]
        trials = [trial for run in self._study.first_runs if run.is_tuned for trial in read_tuning(run).pending]
        if not left or not self._timed:
            return None
        seconds = sum(map(self._expected_seconds, left + trials)) / min(self._devices, len(left + trials))
        more = ", and more as tuning goes on" if trials else ""
        return f"Expected time: about {duration(seconds)} for the {len(left + trials)} run(s) left{more}."

    def _expected_seconds(self, run: StudyRun) -> float:
        """Return the mean time of the timed runs that are most like `run`, in proportion to the budgets."""
        by_likeness = defaultdict(list)
        for other, seconds in self._timed:
            budget, other_budget = run.condition.budget, other.condition.budget
            factor = budget.amount / other_budget.amount if budget.unit == other_budget.unit else 1
            likeness = (other.condition.scale == run.condition.scale, other.is_trial == run.is_trial)
            by_likeness[likeness].append(seconds * factor)
        return statistics.mean(by_likeness[max(by_likeness)])


def train(study: Study, runs: Sequence[StudyRun], devices: int = 1) -> Outcome:
    """Train those of `runs` that are not finished, after the trials that tune them, one on each device at a time.

    A failure does not stop the others; a signal does. A job waits only for a run that a living job is training, and
    only when it has nothing else to do, so jobs can share a study and start in any order.
    """
    from fz.runtime.devices import device_variables
    from fz.runtime.launch import variables_to_work_alone

    store_definition(study)
    trainer = _Trainer(study, runs, Forecast(study, devices) if len(runs) > 1 else None)
    layout = study.conditions[0].settings.trainer
    alone = variables_to_work_alone(layout.accelerator)
    if devices == 1 and not alone:
        trainer.work()
        return trainer.outcome
    if _states_devices(study):
        cause = "Each task of a launcher trains a run of its own, on" if alone else "--devices gives each run"
        raise FzError(f"{cause} one device. Take trainer.devices out of the study's settings.")
    if alone and devices > 1:
        raise FzError("Under a launcher each task trains one run at a time. Leave out --devices, or start one task.")
    if alone:
        trainer.work(variables=alone)
        return trainer.outcome
    variables = device_variables(layout.accelerator, devices)
    with StopRelay() as relay, ThreadPoolExecutor(devices) as pool:
        for thread in [pool.submit(trainer.work, relay, own) for own in variables]:
            thread.result()
    if relay.received and trainer.outcome.stop_status is None:
        trainer.outcome.stop_status = 128 + relay.received
    return trainer.outcome


def all_devices(study: Study) -> int:
    """Return how many runs this machine trains best at once: one on each GPU, or on each core, up to two an arm."""
    from lightning.pytorch.accelerators import CUDAAccelerator

    from fz.runtime.devices import choose_accelerator
    from fz.runtime.launch import variables_to_work_alone

    stated = study.conditions[0].settings.trainer.accelerator
    if _states_devices(study) or variables_to_work_alone(stated):
        return 1
    counts = {"cuda": CUDAAccelerator.auto_device_count(), "cpu": num_cores()}
    return min(counts.get(choose_accelerator(stated, gpus=()), 1), 2 * len(study.first_runs))


def _states_devices(study: Study) -> bool:
    layouts = [condition.settings.trainer for condition in study.conditions]
    return any(str(own.devices) not in ("auto", "1") or own.num_nodes > 1 for own in layouts)


class _Trainer:
    """Each device has a thread in `work`. They keep off each other's runs as separate jobs do."""

    def __init__(self, study: Study, runs: Sequence[StudyRun], forecast: Forecast | None) -> None:
        self._study, self._runs, self._forecast = study, runs, forecast
        self._changed, self._is_broken = threading.Event(), False
        self.outcome = Outcome()

    def work(self, relay: StopRelay | None = None, variables: _Variables = None) -> None:
        attempt = partial(self._attempt, relay=relay, variables=variables)
        try:
            while not self._must_stop(relay) and (ready := _ready(self._runs, self.outcome)):
                if any(attempt(run, wait=False) for run in ready):
                    continue
                if relay:  # no signal would end this thread's wait for a lock
                    self._changed.wait(_POLL_SECONDS)
                    self._changed.clear()
                else:
                    attempt(ready[0], wait=True)
        except BaseException:
            self._is_broken = True
            raise

    def _must_stop(self, relay: StopRelay | None) -> bool:
        return self._is_broken or self.outcome.stop_status is not None or bool(relay and relay.received)

    def _attempt(self, run: StudyRun, *, wait: bool, relay: StopRelay | None, variables: _Variables) -> bool:
        """Train `run`, unless another job has done so. Return False if another job is still at it."""
        study = self._study
        with claim(run, wait=wait) as is_ours:
            if not is_ours:
                return False
            if is_settled(run) or run.name in self.outcome.failures or self._must_stop(relay):
                return True
            done = sum(map(is_settled, study.tasks))
            rate = f" at learning rate {run.learning_rate:g}" if run.learning_rate and not run.is_trial else ""
            size = f", with {run.vocab_size:,} entries" if run.vocab_size and not run.is_trial else ""
            note(f"Training {run.name}{rate}{size} ({done} of {len(study.tasks)} runs finished)")
            is_new, started = not RunFiles(run.folder).last.exists(), time.monotonic()
            check_unchanged(study)  # another job may have worked here since this one began
            write_record(run)
            write_text(config := run.beside(".yaml"), yaml.safe_dump(run.describe().as_config(), sort_keys=False))
            command = ["fit", "--config", str(config), "--run_dir", str(run.folder)]
            label = f"{run.name}: " if relay else ""
            _take_note(run, run_command(command, relay=relay, variables=variables, label=label), self.outcome)
        self._changed.set()
        if self._forecast and is_new and run.finished:
            self._forecast.add(run, time.monotonic() - started)
            if sentence := self._forecast.sentence():
                note(sentence)
        return True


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
        if tuning.rates.best is not None:
            ready.append(replace(run, learning_rate=tuning.rates.best, vocab_size=tuning.size))
        elif not tuning.pending:
            outcome.failures[run.name] = "Training diverged at every learning rate tried. List lower ones in `tune`."
        elif failed := [trial.name for trial in tuning.pending if trial.name in outcome.failures]:
            outcome.failures[run.name] = f"It has no learning rate, since {failed[0]} failed."
        else:
            ready += tuning.pending
    return ready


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


@contextmanager
def claim(run: StudyRun, *, wait: bool) -> Iterator[bool]:
    """Keep other jobs off `run`, and yield whether that worked. A dead job's claim lapses, so no wait is for ever."""
    lock = Lock(run.folder.with_name(f".{run.folder.name}.study-lock"), run.name)
    try:
        yield _acquire(lock, run.study_folder, wait=wait) and _is_idle(run, wait=wait)
    finally:
        lock.release()


def _is_idle(run: StudyRun, *, wait: bool) -> bool:
    """Tell whether no `fz fit` is at work in the run folder, as that of a killed study is while it saves."""
    if not run.folder.is_dir():
        return True
    lock = Lock(run.folder / ".lock", run.name)
    try:
        return _acquire(lock, run.study_folder, wait=wait)
    finally:
        lock.release()


@contextmanager
def planning(folder: Path) -> Iterator[None]:
    """Let one job at a time plan the study in a folder."""
    lock = Lock(folder / ".plan-lock", f"the plan of {folder}")
    try:
        _acquire(lock, folder, wait=True)
        yield
    finally:
        lock.release()


def _acquire(lock: Lock, folder: Path, *, wait: bool) -> bool:
    try:
        return lock.acquire(wait=wait)
    except OSError as error:
        raise FzError(f"Cannot write in {folder}: {error.strerror}. Choose another --run_dir.") from error


def rescore(study: Study) -> None:
    """Replace the evaluation of each finished run. The trials stay, since the rates that they chose do."""
    from fz.eval.evaluate import score_again
    from fz.eval.tasks import find_tasks

    check_unchanged(study, evaluation_may_change=True)
    finished = [run for run in study.runs if run.finished]
    for run in finished:  # before any is replaced, so that a refusal leaves the runs alike
        if not RunFiles(run.folder).last.is_file():
            raise FzError(
                f"{run.folder} has no checkpoint to score. Restore it, or use --report_only without --rescore."
            )
        if flaw := read_record(run.beside(".json")).flaw:
            raise FzError(
                f"The runs on {run.condition.name} cannot be compared: {flaw}. Run the study in a new folder."
            )
    for run in finished[:1]:
        find_tasks(run.describe().evaluation.task_names())
    store_definition(study)
    for done, run in enumerate(finished):
        note(f"Scoring {run.name} again ({done} of {len(finished)} done)")
        with claim(run, wait=True):
            score_again(run.folder, source=run.condition.location, **asdict(run.describe().evaluation))
            record_evaluation(run)
