"""Find the mistakes in a study's settings that would otherwise show only when their run's turn comes."""

from collections.abc import Sequence
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Trainer

from fz.data.settings import DataSettings
from fz.data.sources.listing import list_files
from fz.errors import FzError
from fz.models.settings import BudgetSettings, CheckpointSettings, FinalEvaluationSettings, ModelSettings
from fz.study.plan.study import StudyRun, nest
from fz.train.trainer import DEFAULTS, check_trainer_settings

_SECTIONS: dict[str, Any] = {
    "data": DataSettings,
    "model": ModelSettings,
    "budget": BudgetSettings,
    "checkpoint": CheckpointSettings,
    "evaluation": FinalEvaluationSettings,
}
_UNCHECKED = ("format_version", "init_from", "run_dir", "seed_everything")


def check_settings(runs: Sequence[StudyRun]) -> None:
    """Refuse unknown settings, values out of range and local sources that do not exist."""
    parser = ArgumentParser(exit_on_error=False)
    for section, kind in (_SECTIONS | {"trainer": Trainer}).items():
        parser.add_class_arguments(kind, section)
    parser.set_defaults({f"trainer.{name}": value for name, value in DEFAULTS.items()})
    listed = set()
    for run in {(run.source.name, run.codec_name): run for run in runs}.values():
        base = {k: v for k, v in run.source.base_settings.items() if not k.startswith("data.codec")}
        settings = {k: v for k, v in (base | run.overrides).items() if k not in _UNCHECKED}
        try:
            parsed = parser.parse_object(nest(settings)).as_dict()
            # `fz fit` takes gradient_clip_val as another name for model.gradient_clip.
            check_trainer_settings(parsed["trainer"] | {"gradient_clip_val": None})
            data = {section: kind(**parsed[section]) for section, kind in _SECTIONS.items()}["data"]
            if data.is_local() and run.source.name not in listed:
                listed.add(run.source.name)
                list_files(data)
        except (ArgumentError, FzError) as error:
            hint = "" if isinstance(error, FzError) else ". See `fz fit --help`."
            raise FzError(f"Cannot train {run.codec_name} on {run.source.name}: {error}{hint}") from error
