"""One run from start to end: stage, learn the tokenizer, train or resume, evaluate."""

import signal
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from fz.data.datamodule import TextDataModule, other_text
from fz.data.mixture import fingerprints_in
from fz.data.sources.source import PYTHON_STDLIB, Source, is_pattern
from fz.data.staged.staging import stage
from fz.data.summary import chars_in_a_pass, describe_text
from fz.errors import DivergedError, FzError
from fz.eval.evaluate import adaptation_of, evaluate_run
from fz.eval.results import read_evaluation
from fz.eval.tasks import find_tasks
from fz.migrate import current_position
from fz.models.loading import open_model
from fz.models.module import LanguageModel
from fz.runtime import ranks
from fz.runtime.checkpoints import read_checkpoint
from fz.runtime.child_process import run_command
from fz.runtime.devices import choose_accelerator, precision_warning, training_on
from fz.runtime.launch import FSDP, join_processes, quiet_job, starts_processes
from fz.runtime.run_files import RunFiles
from fz.runtime.signals import Stopped, StopSignals, requeue
from fz.runtime.terminal import note
from fz.tokenizers.loading import restored_tokenizer
from fz.train.config import Layer, describe_run
from fz.train.identity import folder_of
from fz.train.logs import reporting_a_full_disk
from fz.train.run_folder import RunFolder, shorter_twin
from fz.train.settings import RunSettings, holds_objects
from fz.train.supervisor import Supervisor
from fz.train.trainer import make_trainer, max_seconds


@dataclass(frozen=True)
class Run:
    """A run's folder, and the content of its `evaluation.json`, which is empty if it has not got that far."""

    folder: Path
    evaluation: dict[str, Any]


def fit(config: Layer | Sequence[Layer] = (), **settings: Any) -> Run:
    """Stage a corpus, learn a tokenizer, train a model and evaluate it. The same call again resumes.

    Args:
        config: A config's name, path or content, or a list of them; later ones win.
        **settings: `run_dir`, `seed_everything`, `init_from`, and the sections of a config as mappings: `data`,
            `model`, `budget`, `checkpoint`, `evaluation` and `trainer`. The last also takes Lightning's objects.

    Returns:
        The run's `folder` and `evaluation`. The evaluation is empty if `trainer.max_time` ended this job first.

    Raises:
        FzError: For a mistake in the settings or the data, or if a signal stopped the run.
        KeyboardInterrupt: After Ctrl-C, once the run has been saved.
    """
    configs = config if isinstance(config, list | tuple) else [config]
    run = describe_run(*configs, settings)
    trainer = run.trainer
    try:
        if starts_processes(trainer.accelerator, trainer.devices, trainer.num_nodes, trainer.strategy):
            return _in_child(run)
        with quiet_job():
            return complete_run(run)
    except Stopped as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        if stop.number:
            name = signal.Signals(stop.number).name
            raise FzError(f"{name} stopped the run in {folder_of(run)}. The same call resumes it.") from None
        return Run(folder_of(run), {})


def _in_child(run: RunSettings) -> Run:
    """Lightning starts the other processes by running the program again, which must not be the caller's."""
    for name, value in run.trainer.arguments().items():
        if holds_objects(value):
            raise FzError(
                f"trainer.{name} holds an object, which cannot reach other processes. Give it as "
                "{'class_path': ..., 'init_args': {...}}, or start this script with torchrun."
            )
    files = RunFiles(folder_of(run))
    with TemporaryDirectory() as folder:
        config = Path(folder, "config.yaml")
        config.write_text(yaml.safe_dump(run.as_config()), encoding="utf-8")
        ended = run_command(["fit", "--config", str(config), f"--run_dir={files.path}"])
    if ended.stop_signal:
        raise Stopped(ended.stop_signal)
    if ended.status:
        raise FzError(ended.reason)
    return Run(files.path, read_evaluation(files.evaluation) if files.evaluation.exists() else {})


def complete_run(settings: RunSettings) -> Run:
    """Do whatever the run still lacks. Raises `Stopped` on a signal, or when `trainer.max_time` is up."""
    return _Job(settings).run()


class _Job:
    def __init__(self, settings: RunSettings) -> None:
        self._settings, seed = settings, settings.seed_everything
        self._folder = RunFolder(folder_of(settings))
        self._data = TextDataModule.of(settings.data, seed)
        self._module = LanguageModel(seed=seed, init_from=settings.init_from, **vars(settings.model))

    def run(self) -> Run:
        settings, folder = self._settings, self._folder
        settings.evaluation.check_context(settings.data.context_length)
        find_tasks(settings.evaluation.task_names())  # refuses an unknown one before training
        seed_everything(settings.seed_everything, verbose=False)
        with training_on(choose_accelerator(settings.trainer.accelerator, gpus=())), StopSignals() as signals:
            supervisor = Supervisor(self._module, folder, signals, settings, max_seconds=max_seconds(settings.trainer))
            trainer = make_trainer(settings.trainer, supervisor, folder.path)
            settings.data.streams_per_process(trainer.world_size)  # refuses a batch that the devices cannot share
            try:
                join_processes(trainer.strategy)
                if warning := precision_warning(settings.trainer.precision, trainer.strategy.root_device):
                    ranks.note_once(warning)
                if isinstance(trainer.strategy, FSDP):
                    self._module.mesh = trainer.strategy.device_mesh
                folder.check_shared()
                if not ranks.on_first_rank(self._open_folder):
                    self._data.stage_together()
                    ranks.on_first_rank(self._prepare)
                    self._train(trainer, supervisor)
                    signals.stop_deferring()
                    self._evaluate(trainer, supervisor)
                return Run(folder.path, ranks.on_first_rank(partial(read_evaluation, folder.evaluation)))
            except Stopped as stop:
                self._after(stop)
                raise
            except DivergedError:
                with suppress(OSError):
                    folder.diverged.touch()
                raise
            finally:
                folder.release()

    def _open_folder(self) -> bool:
        """Return whether the run is finished."""
        settings, folder = self._settings, self._folder
        if folder.path.exists():  # a new folder waits for the corpus, so that a wrong source leaves no litter
            folder.claim(settings)
        elif not settings.run_dir and (twin := shorter_twin(settings, folder.path)):
            note(f"This is a new run. To train the shorter one with these settings further, add --run_dir {twin}.")
        is_evaluated = folder.evaluation.exists()
        if is_evaluated and folder.stored and folder.stored.limit(1) == settings.limit(1):
            self._confirm_finished()
            return True
        folder.restore_last()
        if folder.last.exists():
            return False
        if is_evaluated:
            raise FzError(f"{folder.path} has no checkpoint to train further. Choose another --run_dir.")
        folder.before.unlink(missing_ok=True)  # nothing was saved, so the settings may have changed
        if settings.init_from and not settings.data.tokenizer:
            inherited = open_model(settings.init_from).tokenizer
            if inherited.has_codec:  # from any other model, a run that states a codec learns its own
                self._data.tokenizer = inherited
        return False

    def _prepare(self) -> None:
        """Get the folder and the tokenizer ready."""
        settings, folder, data = self._settings, self._folder, self._data
        if folder.stored and folder.last.exists():
            checkpoint = read_checkpoint(folder.last)
            position = current_position(checkpoint["TextDataModule"])
            # Other rules of reading may give other text from the same place, but not excuse it from another.
            if position["read"] is not None or folder.stored.data.source != settings.data.source:
                data.check_text(position["corpus"])
            data.tokenizer = restored_tokenizer(checkpoint["fz"]["tokenizer"], f"The tokenizer in {folder.last}")
            if folder.evaluation.exists():
                note(f"The evaluation so far is kept in {folder.set_results_aside(checkpoint['global_step'])}.")
        for line in describe_text(data.corpus):
            note(line)
        data.prepare_data()
        folder.claim(settings)
        folder.write_config(settings)
        folder.diverged.unlink(missing_ok=True)
        data.tokenizer.save(folder.tokenizer)

    def _confirm_finished(self) -> None:
        data, last = self._settings.data, self._folder.last
        sources = [source for source, _ in data.sources()]
        if last.exists() and any(map(_has_files, sources)):
            position = current_position(read_checkpoint(last)["TextDataModule"])
            trained = fingerprints_in(position["corpus"]) if position["read"] is not None else []
            for source, fingerprint in zip(sources, trained, strict=False):  # the others may need the network
                if _has_files(source) and stage(source).fingerprint != fingerprint:
                    raise other_text([source])
        note("This run is already finished, so there is nothing to train. `fz evaluate` scores it anew.")

    def _train(self, trainer: Trainer, supervisor: Supervisor) -> None:
        resumes = ranks.on_first_rank(self._folder.last.exists)
        checkpoint = read_checkpoint(self._folder.last) if resumes else None
        self._data.setup()
        self._module.imposed_budget = self._settings.limit(chars_in_a_pass(self._data.corpus))
        self._module.validation_context = self._settings.evaluation.context_length
        config, evaluation = self._settings.as_config(), self._settings.evaluation
        if not resumes and (adaptation := adaptation_of(config, self._data.corpus, evaluation, self._folder.path)):
            for name in adaptation.texts:
                adaptation.before(name, trainer.strategy.root_device)
        if checkpoint and not self._resume(checkpoint, supervisor):
            ranks.note_once("Training is already finished; only the evaluation is missing.")
            return
        try:
            with reporting_a_full_disk(self._folder.path):
                trainer.fit(self._module, datamodule=self._data, ckpt_path=self._folder.last if resumes else None)
        except MisconfigurationException as error:
            raise FzError(f"Lightning refuses these trainer settings: {error}") from error
        if step := supervisor.history.get("stopped_early"):
            ranks.note_once(f"Stopped early at step {step:,}{_stopping_reason(trainer)} These weights are evaluated.")

    def _resume(self, checkpoint: dict[str, Any], supervisor: Supervisor) -> bool:
        """Load the last checkpoint, and return whether any training is left."""
        module, corpus, budget = self._module, self._data.corpus, self._module.budget
        module.on_load_checkpoint(checkpoint)
        spent = module.meter.spent
        history = supervisor.history = checkpoint["fz"]["course"]
        if checkpoint["fz"]["corpus"] != corpus.fingerprint:
            history["text_changed"] = spent.steps
        earlier = RunSettings.from_config(checkpoint["fz"]["config"]).limit(chars_in_a_pass(corpus))
        if earlier != budget and not budget.is_exhausted(spent):
            history.pop("stopped_early", None)
            history["extended"] = [*history.get("extended", []), spent.steps]
            ranks.note_once(
                f"The budget has grown, so the schedule now spans the larger one: the learning rate goes from "
                f"{module.learning_rate(earlier):.3g} to {module.learning_rate(budget):.3g}, and falls to 0 at the "
                "new end. The result will differ from that of a run that had this budget from the start."
            )
        if budget.is_exhausted(spent) or "stopped_early" in supervisor.history:
            return False
        ranks.note_once(f"Resuming from step {spent.steps:,}")
        return True

    def _evaluate(self, trainer: Trainer, supervisor: Supervisor) -> None:
        module, data, settings = self._module.to(trainer.strategy.root_device), self._data, self._settings
        if module.mesh and trainer.optimizers:  # the optimizer makes room for the whole model
            trainer.optimizers[0].state.clear()
        record = {
            "config": settings.as_config(),
            "training": asdict(module.meter.spent) | supervisor.history,
            "corpus": data.corpus.fingerprint,
            "order": module.order,
            "precision": trainer.precision,
        }
        # A validation has the precision of training, which on CUDA is TF32 at most.
        evaluate_run(
            module.whole_network(),
            module.tokenizer,
            data.corpus,
            settings.evaluation,
            self._folder.path,
            record=record,
            known=module.validation if trainer.precision == "32-true" and module.device.type != "cuda" else None,
        )

    def _after(self, stop: Stopped) -> None:
        saved = "Stopped." if stop.step is None else f"Stopped and saved at step {stop.step:,}."
        if ranks.rank() == 0 or stop.step is None:  # outside training a process stops by itself
            note(f"{saved} The same command resumes {self._folder.path}.")
        if stop.wants_requeue and ranks.rank() == 0:
            self._folder.release()
            ranks.note_once(f"Requeued SLURM job {requeue()}.")


def _has_files(source: Source) -> bool:
    is_of_the_user = source.is_local() and source.source != PYTHON_STDLIB
    return is_of_the_user and (is_pattern(source.source) or Path(source.source).exists())


def _stopping_reason(trainer: Trainer) -> str:
    stoppers = [callback for callback in trainer.early_stopping_callbacks if isinstance(callback, EarlyStopping)]
    reasons = [stopper.stopping_reason_message for stopper in stoppers if stopper.stopping_reason_message]
    return f". {reasons[0].removesuffix(' Signaling Trainer to stop.')}" if reasons else ", as a callback asked."
