"""`fz.fit`: start or resume a run from Python."""

import signal
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from fz.errors import FzError
from fz.eval.evaluation import read_evaluation
from fz.machine.child import run_command
from fz.machine.launching import starts_processes
from fz.machine.quiet import quiet_job
from fz.machine.signals import Stopped
from fz.run_files import RunFiles
from fz.train.description import Layer, describe_run
from fz.train.identity import folder_of
from fz.train.settings import RunSettings, holds_objects
from fz.train.training import Run, complete_run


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
