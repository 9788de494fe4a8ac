"""One run from start to end: stage, learn the tokenizer, train or resume, evaluate."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from fz import ranks
from fz.assess.assessment import assess_generation, assess_likelihood
from fz.codec import Tokenizer
from fz.codec.tokenizer import restore_tokenizer
from fz.data.datamodule import TextDataModule
from fz.data.sources.source import is_pattern
from fz.eval.evaluation import Evaluation, read_evaluation
from fz.machine.hardware import tune_process
from fz.machine.launching import join_processes
from fz.machine.signals import Stopped, StopSignals, requeue
from fz.models.checkpoints import read_checkpoint
from fz.models.loading import load_model
from fz.models.module import LanguageModel
from fz.models.schedule import Budget, Spent
from fz.models.settings import BudgetSettings, CheckpointSettings, FinalEvaluationSettings
from fz.terminal import note
from fz.train.run_folder import RunFolder
from fz.train.supervisor import Supervisor
from fz.train.trainer import check_trainer_settings, make_trainer, max_seconds


@dataclass(frozen=True)
class Run:
    """A run's parts. `config` holds all of its settings as plain values, `trainer_settings` as objects."""

    config: dict[str, Any]
    module: LanguageModel
    data: TextDataModule
    trainer_settings: dict[str, Any]
    folder: RunFolder

    def complete(self) -> dict[str, Any]:
        """Do whatever the run still lacks, and return its `evaluation.json`. Raises `Stopped` on a signal."""
        check_trainer_settings(self.trainer_settings)
        CheckpointSettings(**self.config["checkpoint"])
        evaluation = FinalEvaluationSettings(**self.config["evaluation"])
        budget = self._budget()
        tune_process()
        with StopSignals() as signals:
            limit = max_seconds(self.trainer_settings["max_time"])
            supervisor = Supervisor(self.module, self.folder, signals, self.config, max_seconds=limit)
            trainer = make_trainer(self.trainer_settings, supervisor, self.folder.path)
            self.data.settings.lanes_per_process(trainer.world_size)
            try:
                join_processes(trainer.strategy)
                if not ranks.on_first_rank(self._prepare):
                    self._train(trainer, budget)
                    signals.stop_deferring()
                    self._evaluate(trainer, evaluation)
                return ranks.on_first_rank(partial(read_evaluation, self.folder.evaluation))
            except Stopped as stop:
                self._after(stop)
                raise
            finally:
                self.folder.release()

    def _budget(self) -> Budget:
        stated = BudgetSettings(**self.config["budget"])
        if stated.chars:
            return Budget("chars_seen", stated.chars)
        return (
            Budget("seconds", stated.seconds)
            if stated.seconds
            else Budget("steps", self.config["trainer"]["max_steps"])
        )

    def _prepare(self) -> bool:
        """Get the folder, the corpus and the tokenizer ready, and return whether the run is finished."""
        folder = self.folder
        if folder.path.exists():  # a new folder waits for the corpus, so that a wrong source leaves no litter
            folder.claim(self.config)
        if folder.evaluation.exists():
            source = self.data.settings
            if (
                folder.last.exists()
                and source.is_local()
                and (is_pattern(source.source) or Path(source.source).exists())
            ):
                self.data.load_state_dict(read_checkpoint(folder.last)["TextDataModule"])  # refuses changed text
            ranks.note_once("This run is already finished, so there is nothing to train. `fz evaluate` scores it anew.")
            return True
        if folder.last.exists():
            checkpoint = read_checkpoint(folder.last)
            self.data.load_state_dict(checkpoint["TextDataModule"])  # refuses changed text before any write
            self.data.tokenizer = restore_tokenizer(checkpoint["fz"]["tokenizer"], f"The tokenizer in {folder.last}")
        elif self.config["init_from"]:
            self.data.tokenizer = load_model(self.config["init_from"])[1]
        self.data.prepare_data()
        folder.claim(self.config)
        folder.write_config(self.config)
        self.data.tokenizer.save(folder.tokenizer)
        return False

    def _train(self, trainer: Trainer, budget: Budget) -> None:
        module, data, last = self.module, self.data, self.folder.last
        data.setup()
        settings = data.settings
        module.build(
            data.tokenizer, settings.context_length, budget, seed=data.seed, micro_batch_size=settings.micro_batch_size
        )
        resumes = ranks.on_first_rank(last.exists)
        if resumes:
            checkpoint = read_checkpoint(last)
            module.spent = Spent(**checkpoint["fz"]["spent"])
            if budget.is_exhausted(module.spent):
                ranks.note_once("Training is already finished; only the evaluation is missing.")
                module.load_state_dict(checkpoint["state_dict"])
                return
            del checkpoint
            ranks.note_once(f"Resuming from step {module.spent.steps:,}")
        elif self.config["init_from"]:
            self._copy_weights(self.config["init_from"])
        ranks.note_once(_describe(module, data.tokenizer, trainer))
        trainer.fit(module, datamodule=data, ckpt_path=last if resumes else None)

    def _copy_weights(self, origin: str) -> None:
        weights = load_model(origin)[0].state_dict()
        positions = "transformer.wpe.weight"
        weights[positions] = weights[positions][: self.data.settings.context_length]
        self.module.model.load_state_dict(weights)

    def _evaluate(self, trainer: Trainer, settings: FinalEvaluationSettings) -> None:
        module, cap = self.module, self.data.settings.max_validation_chars
        model = module.model.to(trainer.strategy.root_device)
        training = Evaluation(facts={"training": asdict(module.spent)})
        other = "none" if settings.constraint == "grammar" else "grammar"
        places = {self.folder.path / "evaluations" / f"constraint-{other}": other} if settings.both_constraints else {}
        corpus = self.data.corpus
        scores = assess_likelihood(model, module.tokenizer, corpus, max_chars=cap, known=module.validation)
        for place, constraint in (places | {self.folder.path: settings.constraint}).items():
            chosen = replace(settings, constraint=constraint)  # type: ignore[arg-type]
            result = scores | assess_generation(model, module.tokenizer, corpus, chosen)
            ranks.on_first_rank(partial((result | training).save, place))

    def _after(self, stop: Stopped) -> None:
        saved = "Stopped." if stop.step is None else f"Stopped and saved at step {stop.step:,}."
        if ranks.rank() == 0 or stop.step is None:  # outside training a process stops by itself
            note(f"{saved} The same command resumes {self.folder.path}.")
        if stop.wants_requeue and ranks.rank() == 0:
            self.folder.release()
            ranks.note_once(f"Requeued SLURM job {requeue()}.")


def _describe(module: LanguageModel, tokenizer: Tokenizer, trainer: Trainer) -> str:
    device = trainer.strategy.root_device.type
    return (
        f"GPT-2 with {module.model.num_parameters() / 1e6:.1f} M parameters, {tokenizer.codec.name} codec, "
        f"{tokenizer.vocab_size:,} tokens; {trainer.world_size} × {device}, {trainer.precision}"
    )
