"""`fz fit`, on LightningCLI."""

import argparse
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from fz import ranks
from fz.cli.parser import PlainParser
from fz.cli.scores import print_sample, print_scores
from fz.data.datamodule import TextDataModule
from fz.data.sources.source import Source
from fz.errors import FzError
from fz.machine.job import quiet_job
from fz.machine.launching import reports_through_parent
from fz.machine.signals import Stopped
from fz.models.module import LanguageModel
from fz.models.settings import BudgetSettings, CheckpointSettings, FinalEvaluationSettings
from fz.recipes import find_config, read_config
from fz.storage import check_version
from fz.terminal import note, printable
from fz.train.continuation import inherited_settings
from fz.train.run_folder import FORMAT_VERSION, RunFolder, default_run_dir
from fz.train.trainer import DEFAULTS, RESTRICTED
from fz.train.training import Run

_DESCRIPTION = (
    "Stage a corpus, learn a tokenizer, train a GPT-2 and evaluate it. The same command again resumes. "
    "--config takes a file or a shipped name (quickstart, paper/fineweb-edu, ...) and can be repeated; "
    "later settings win."
)
_OWN_HELP = {  # where Lightning's text is not true of fz
    "seed_everything": "Decides the weights, the order of the text and dropout.",
    "trainer.max_steps": "Optimizer steps to train for, unless a budget is set.",
    "trainer.val_check_interval": "Optimizer steps between validations.",
    "trainer.max_time": "Save and stop this job after DD:HH:MM:SS. The same command goes on from there.",
    "trainer.precision": "32-true, bf16-mixed or 16-mixed. Chosen for the device if unset.",
    "trainer.strategy": "auto or ddp.",
    "trainer.accelerator": "auto, cuda, mps or cpu.",
}


def fit(argv: list[str]) -> int:
    """Run `fz fit`."""
    if not argv:
        note("No arguments given: running `fz fit --config quickstart`.")
    with quiet_job():
        run = _FitCLI(_with_configs_read(argv or ["--config", "quickstart"])).as_run()
        try:
            record = run.complete()
        except Stopped as stop:
            return 128 + stop.number if stop.number and not (stop.wants_requeue or reports_through_parent()) else 0
        if ranks.rank() == 0:
            _print_result(record, run.folder.path)
    return 0


class _FitParser(PlainParser, LightningArgumentParser):
    pass


class _FitCLI(LightningCLI):
    """Parses the settings and makes the module and the data. The Trainer has to wait for the run folder."""

    def __init__(self, args: list[str]) -> None:
        super().__init__(
            LanguageModel,
            TextDataModule,
            args=args,
            run=False,
            save_config_callback=None,
            seed_everything_default=1,
            trainer_defaults=DEFAULTS,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_class=_FitParser,
            parser_kwargs={"prog": "fz fit", "description": _DESCRIPTION, "usage": "fz fit [options]"},
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--run_dir", type=str | None, help="The run folder. By default a name under runs/.")
        parser.add_argument(
            "--init_from",
            type=str | None,
            help="Start from the weights and tokenizer of this run, checkpoint or export. It fixes the codec, "
            "the vocabulary and the model's dimensions.",
        )
        parser.add_class_arguments(TextDataModule, "data", skip={"tokenizer"})
        parser.link_arguments("seed_everything", "data.seed")
        parser.add_lightning_class_args(LanguageModel, "model")
        parser.add_class_arguments(BudgetSettings, "budget")
        parser.add_class_arguments(CheckpointSettings, "checkpoint")
        parser.add_class_arguments(FinalEvaluationSettings, "evaluation")
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in DEFAULTS.items()})
        for action in parser._actions:
            is_refused = action.dest.removeprefix("trainer.") in RESTRICTED
            action.help = argparse.SUPPRESS if is_refused else _OWN_HELP.get(action.dest, action.help)

    def _set_seed(self) -> None:
        seed = self.config.seed_everything
        if isinstance(seed, bool) or not 0 <= seed < 1 << 32:
            raise FzError(f"seed_everything must be a whole number from 0 to 2³² − 1, not {seed}.")
        super()._set_seed()

    def before_instantiate_classes(self) -> None:
        config = self.config
        config.data.source = Source(source=config.data.source).absolute_source()
        if config.trainer.gradient_clip_val is not None:  # Lightning's name for the same setting
            config.model.gradient_clip, config.trainer.gradient_clip_val = (
                float(config.trainer.gradient_clip_val),
                None,
            )
        if config.init_from:
            config.init_from = str(Path(config.init_from).expanduser().resolve())
            own = RunFolder(Path(config.run_dir or "").expanduser()).last  # has the same, should the origin be gone
            origin = str(own) if config.run_dir and own.exists() else config.init_from
            inherited = inherited_settings(origin, config.data.context_length)
            changed = [f"{name} {value}" for name, value in inherited.items() if config[name] not in (None, value)]
            if changed:
                note(f"init_from sets {', '.join(changed)}.")
            for name, value in inherited.items():
                config[name] = value

    def instantiate_trainer(self, **options: Any) -> Any:
        return None

    def as_run(self) -> Run:
        """Return the run that the arguments describe."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        run_dir = config.pop("run_dir")
        folder = RunFolder(Path(run_dir).expanduser() if run_dir else default_run_dir(config))
        return Run(config, self.model, self.datamodule, dict(vars(self.config_init.trainer)), folder)


def _with_configs_read(argv: list[str]) -> list[str]:
    """Replace each config's name by its content, so that shipped names and Windows encodings work."""
    arguments: list[str] = []
    for argument in argv:
        arguments += argument.split("=", 1) if argument.startswith("--config=") else [argument]
    for index in range(1, len(arguments)):
        if arguments[index - 1] in ("--config", "-c"):
            path = find_config(arguments[index])
            settings = read_config(path)
            if "format_version" in settings:
                check_version(settings, FORMAT_VERSION, f"The config {path}")
                del settings["format_version"]
            arguments[index] = yaml.safe_dump(settings, sort_keys=False)
    return arguments


def _print_result(record: dict[str, Any], path: Path) -> None:
    print_scores(record)
    with suppress(OSError, ValueError, KeyError), (path / "generations.jsonl").open("rb") as lines:
        first = json.loads(lines.readline())
        print_sample(first["prompt"], first["text"])
    print(printable(f"\nRun folder: {path}"))
