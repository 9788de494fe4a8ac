"""How a model is evaluated, checked before any work. It loads no torch."""

import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from fz.data.sources.source import PYTHON_STDLIB, Source
from fz.errors import FzError, require_at_least
from fz.generate.settings import Decoding
from fz.runtime.run_files import RunFiles

_KIND_NAMES = {int: "a whole number", float: "a number", bool: "True or False", str: "text", type(None): "None"}


@dataclass(frozen=True, kw_only=True)
class EvaluationSettings(Decoding):
    """How to evaluate.

    Args:
        prompts: How many validation prompts to continue. 0 skips generation.
        python: Whether the corpus is Python, which decides the prompts and the syntax metrics. Detected if unset.
        stride: Begin a scoring window every this many tokens, so that each token has more context. If unset,
            windows do not overlap, as in the paper.
        context_length: Score text in windows of at most this many tokens, which is quicker for a model with a long
            context. If unset, the model's own, up to 4,096.
        robustness: Also score the text in capitals, in small letters and without accents.
        tasks: Tasks to score, with commas between them: files of questions, last-word, typos, or tasks of lm-eval.
            NAME=FILE runs lm-eval's task of that name on the items in a file.
        num_fewshot: Put this many solved items before each item of a task. If unset, as the task says, or none.
        limit: Score only the first so many items of each task.
    """

    prompts: int = 1000
    python: bool | None = None
    stride: int | None = None
    context_length: int | None = None
    robustness: bool = False
    tasks: str | list[str] | None = None
    num_fewshot: int | None = None
    limit: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(0, self, "prompts", "num_fewshot")
        require_at_least(1, self, "stride", "context_length", "limit")

    def task_names(self) -> list[str]:
        """Return the entries of `tasks`."""
        listed = self.tasks.split(",") if isinstance(self.tasks, str) else self.tasks or []
        return [name for entry in listed if (name := str(entry).strip())]

    def check_context(self, context_length: int) -> None:
        """Refuse a stride that would skip text under a model with this context."""
        context_length = min(context_length, self.context_length or context_length)
        if self.stride and self.stride > context_length:
            raise FzError(f"stride is {self.stride}, which passes the model's context of {context_length}. Lower it.")


def named_file(entry: str) -> tuple[str, str]:
    """Return the two halves of `NAME=FILE`. Any other entry of `tasks` has no second."""
    match = None if os.path.exists(entry) else re.fullmatch(r"([\w-]+)=(.+)", entry)
    return (match[1], match[2]) if match else (entry, "")


def task_name(entry: str) -> str:
    """Return what results call an entry of `tasks`."""
    name = Path(named_file(entry)[0]).name
    return name.partition(".")[0] or name


@dataclass(frozen=True, kw_only=True)
class FinalEvaluationSettings(EvaluationSettings):
    """The evaluation that ends a run.

    Args:
        both_constraints: Also generate under the other constraint, into evaluations/constraint-NAME/.
        retention: With init_from, a source that is scored before and after training, to show what the model forgets.
    """

    both_constraints: bool = False
    retention: str | None = PYTHON_STDLIB


@dataclass(frozen=True, kw_only=True)
class EvaluationJob:
    """What to score, on what, and where the result goes.

    Args:
        split: What to score.
        max_validation_chars: A cap on the scored text. By default the run's.
        output: Where to save. By default a folder under evaluations/.
        devices: How many devices share the work.
        accelerator: auto, cuda, mps or cpu.
    """

    split: Literal["validation", "all"] = "validation"
    max_validation_chars: int | None = None
    output: str | None = None
    devices: int = 1
    accelerator: str = "auto"

    def __post_init__(self) -> None:
        require_at_least(1, self, "devices", "max_validation_chars")
        if (folder := self.output_folder()) and folder.is_file():
            raise FzError(f"{folder} is a file. Give --output a folder.")
        if folder and RunFiles(folder).config.exists():
            raise FzError(f"{folder} is a run folder, whose own results stay. Choose another --output.")

    def output_folder(self) -> Path | None:
        """Return the folder that was asked for, if any."""
        return Path(self.output).expanduser() if self.output else None


@dataclass(frozen=True)
class EvaluationRequest:
    """One evaluation. `source` holds only the fields of `Source` that were stated: a run may know the others."""

    model: str
    job: EvaluationJob
    settings: EvaluationSettings
    source: dict[str, Any]

    @classmethod
    def of(cls, model: str | os.PathLike[str], options: Mapping[str, Any]) -> "EvaluationRequest":
        """Return the request that `options`, named as the flags, describe."""
        if not isinstance(model, str | os.PathLike):
            raise FzError(f"The model must be a path or a name, not a {type(model).__name__}. Give its folder.")
        stated = {name: value for name, value in options.items() if name != "source" or value not in (None, "")}
        job, settings, source = checked_options(stated, EvaluationJob, EvaluationSettings, Source)
        described, default = Source(**source), Source()
        for name in source.keys() - {"cache_dir"}:
            if "source" not in source and getattr(described, name) != getattr(default, name):
                raise FzError(f"--{name} describes a source. Give --source with it.")
        return cls(os.fspath(model), EvaluationJob(**job), EvaluationSettings(**settings), source)


def checked_options(options: Mapping[str, Any], *classes: type) -> list[dict[str, Any]]:
    """Share `options` out among the fields of some dataclasses, and refuse an unknown name or a wrong type."""
    owners = {field.name: kind for kind in classes for field in fields(kind)}
    shares: dict[type, dict[str, Any]] = {kind: {} for kind in classes}
    for name, value in options.items():
        if name not in owners:
            choices = difflib.get_close_matches(name, owners) or owners
            raise FzError(f"Unknown option {name!r}. Choose from: {', '.join(choices)}.")
        shares[owners[name]][name] = _as_type(name, value, get_type_hints(owners[name])[name])
    return list(shares.values())


def _as_type(name: str, value: Any, hint: Any) -> Any:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, list | tuple):
        value = [os.fspath(entry) if isinstance(entry, os.PathLike) else entry for entry in value]
    if get_origin(hint) is Literal:
        if isinstance(value, str) and value in get_args(hint):
            return value
        raise FzError(f"{name} must be {' or '.join(get_args(hint))}, not {value!r}.")
    members = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    kinds = [get_origin(member) or member for member in members]
    if isinstance(value, bool):
        if bool in kinds:
            return value
    elif isinstance(value, int | float) and float in kinds:
        return float(value)
    elif isinstance(value, float) and value.is_integer() and int in kinds:  # as in 1e6
        return int(value)
    elif isinstance(value, tuple(kinds)):
        return value
    expected = " or ".join(_KIND_NAMES.get(kind, f"a {kind.__name__}") for kind in kinds)
    raise FzError(f"{name} must be {expected}, not {value!r}.")
