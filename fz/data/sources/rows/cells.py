"""Reach the values in a row, however its keys are spelled or nested."""

import ast
import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

MISSING = object()
_MAX_LITERAL_CHARS = 1_000_000


class BrokenRowError(Exception):
    """One row has no usable text."""

    def __init__(self, problem: str, remedy: str = "Correct it") -> None:
        super().__init__(problem)
        self.problem, self.remedy = problem, remedy


def plain_name(name: str) -> str:
    """Return a column's name without the case and padding that people vary."""
    return name.strip().casefold()


def lookup(row: dict[str, Any], name: str) -> Any:
    """Return the value under `name` in any spelling, or `MISSING`."""
    if name in row:
        return row[name]
    wanted = plain_name(name)
    return next((value for key, value in row.items() if plain_name(str(key)) == wanted), MISSING)


def follow(value: Any, path: Sequence[str]) -> Any:
    """Return what lies at the end of a path of keys, or `MISSING`. A list on the way gives a list."""
    for depth, name in enumerate(path):
        value = unpacked(value)
        if value is None:
            return None
        if isinstance(value, list):
            found = [follow(item, path[depth:]) for item in value]
            return [item for item in found if item is not MISSING]
        if not isinstance(value, dict):
            return MISSING
        value = lookup(value, name)
    return value


def unpacked(value: Any) -> Any:
    """Return the list or object that a string spells, as a CSV cell must, in JSON or as Python prints it."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    with suppress(ValueError, RecursionError):
        return json.loads(value, strict=False)
    if len(value) <= _MAX_LITERAL_CHARS:
        failures = (ValueError, SyntaxError, TypeError, MemoryError, RecursionError)
        with suppress(*failures), warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(value.strip())
    return value
