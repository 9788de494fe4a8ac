"""Checks that the entries of a study file have in common."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from fz.errors import FzError

_NAME = re.compile(r"[^\W_][\w-]{0,79}")


def check_keys(mapping: Mapping[str, Any], known: Sequence[str], where: str) -> None:
    """Refuse a key that is not `known`."""
    if unknown := [key for key in mapping if key not in known]:
        raise FzError(
            f"Unknown key {unknown[0]!r} in {where}. Choose from: {', '.join(known)}. "
            "Settings of `fz fit` go under `settings`."
        )


def check_distinct(names: Sequence[str], what: str) -> None:
    """Refuse a name that comes twice."""
    folded = [name.casefold() for name in names]  # names become folders, and some file systems ignore case
    if repeated := [name for name in names if folded.count(name.casefold()) > 1]:
        remedy = "List it once" if what == "seed" else "List it once, or give each its own `name` in the file"
        raise FzError(f"The study has the {what} {repeated[0]} twice. {remedy}.")


def check_name(name: Any, what: str) -> str:
    """Return `name` if it can be that of a folder."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise FzError(f"{what} needs a `name` of up to 80 letters, digits, - and _ for its folder, not {name!r}.")
    return name


def folder_name(location: str) -> str:
    """Return the last part of a path that has a name, without its extensions: `data/*.txt` gives `data`."""
    for part in reversed(location.split("/")):
        if words := re.findall(r"[^\W_]+", part.split(".")[0]):
            return "-".join(words)[:80]
    return "source"
