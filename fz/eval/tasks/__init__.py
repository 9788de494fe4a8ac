"""One module for each way to judge a model. Likelihood and generation are in every evaluation."""

import importlib
import pkgutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fz.errors import FzError
from fz.eval.interface import Task
from fz.eval.settings import named_file

__all__: list[str] = []

_ALWAYS = ("likelihood", "generation")


def find_tasks(entries: Sequence[str]) -> list[Task]:
    """Return the task of each name or file, apart from those that every evaluation has."""
    tasks = [_find(entry) for entry in dict.fromkeys(entries) if entry not in _ALWAYS]
    names = [task.name for task in tasks]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FzError(f"Two tasks are called {repeated[0]}. A file's task has the file's name, so rename one.")
    return tasks


def _find(entry: str) -> Task:
    modules = {importlib.import_module(f"{__name__}.{found.name}").__name__ for found in pkgutil.iter_modules(__path__)}
    from fz.eval.tasks import files, harness

    known = {kind.name: kind for kind in _kinds(Task) if kind.__module__ in modules and hasattr(kind, "name")}
    path, (name, file) = Path(entry).expanduser(), named_file(entry)
    if file and harness.has_task(name):
        if not Path(file).expanduser().is_file():
            raise FzError(f"The file {file} of the task {name} does not exist. Check the path.")
        return harness.HarnessTask(name, Path(file).expanduser())
    if file:
        raise FzError(f"lm-eval has no task {name!r}, such as hellaswag, arc_easy or mmlu. {harness.INSTALL}")
    if entry in known:
        return known[entry]()
    if path.is_file():
        return harness.HarnessTask(entry) if path.suffix in (".yaml", ".yml") else files.FileTask(path)
    if path.suffix or len(path.parts) > 1:
        raise FzError(f"The task file {entry} does not exist. Check the path.")
    if harness.has_task(entry):
        return harness.HarnessTask(entry)
    raise FzError(
        f"Unknown task {entry!r}. Give a file, a task of lm-eval, or one of: "
        f"{', '.join(sorted(known.keys() - set(_ALWAYS)))}. {harness.INSTALL}"
    )


def _kinds(base: Any) -> Iterator[Any]:
    for kind in base.__subclasses__():
        yield kind
        yield from _kinds(kind)
