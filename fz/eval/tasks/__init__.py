"""One module for each way to judge a model. Likelihood and generation are in every evaluation."""

import importlib
import pkgutil
from collections.abc import Sequence
from typing import Any

from fz.errors import FzError
from fz.eval.interface import Task

__all__: list[str] = []
_ALWAYS = ("likelihood", "generation")


def find_tasks(names: Sequence[str]) -> list[Task]:
    """Return the tasks with these names, apart from those that every evaluation has."""
    modules = {importlib.import_module(f"{__name__}.{found.name}").__name__ for found in pkgutil.iter_modules(__path__)}
    known: dict[str, Any] = {kind.name: kind for kind in Task.__subclasses__() if kind.__module__ in modules}
    if unknown := [name for name in names if name not in known]:
        raise FzError(f"Unknown task {unknown[0]!r}. Choose from: {', '.join(sorted(known))}.")
    return [known[name]() for name in dict.fromkeys(names) if name not in _ALWAYS]
