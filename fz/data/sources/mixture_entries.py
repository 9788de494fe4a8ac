"""Read the list of sources and weights that describes a mixture."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from os import PathLike, fspath
from typing import Any, NamedTuple, get_type_hints

from fz.config_files import with_counts
from fz.data.sources.source import Source
from fz.errors import FzError

SourceEntry = str | dict[str, Any]
_EXAMPLE = "as in {source: notes.csv, column: body, weight: 3}"
_OWN_SETTINGS = {name: kind for name, kind in get_type_hints(Source).items() if name != "cache_dir"}


class WeightedSource(NamedTuple):
    """A source, and its share of the training characters, from 0 to 1."""

    source: Source
    share: float


def weighted_sources(settings: Mapping[str, Any]) -> list[WeightedSource]:
    """Return the sources that a `data` section names. Its other settings apply to each entry that lacks its own."""
    shared = {field.name: settings[field.name] for field in fields(Source) if field.name in settings}
    if isinstance(settings["source"], str):
        return [WeightedSource(Source(**shared), 1.0)]
    entries = checked_entries(settings["source"])
    weights = [entry.pop("weight") for entry in entries]
    total = math.fsum(weights)
    return [
        WeightedSource(Source(**shared | entry), weight / total) for entry, weight in zip(entries, weights, strict=True)
    ]


def absolute_setting(source: str | Sequence[SourceEntry]) -> str | list[SourceEntry]:
    """Return a spelling of `data.source` that means the same from any working directory."""
    if isinstance(source, str):
        return Source(source=source).absolute_source()
    return [entry | {"source": Source(source=entry["source"]).absolute_source()} for entry in checked_entries(source)]


def changed_places(before: Any, now: Any) -> list[tuple[str, str]]:
    """Return the old and the new place of each source that has another, if two mixtures differ in nothing else."""
    if not isinstance(before, list) or not isinstance(now, list) or len(before) != len(now):
        return []
    pairs = list(zip(checked_entries(before), checked_entries(now), strict=True))
    if any(old | {"source": ""} != new | {"source": ""} for old, new in pairs):
        return []
    return [(old["source"], new["source"]) for old, new in pairs if old != new]


def checked_entries(entries: Sequence[SourceEntry]) -> list[dict[str, Any]]:
    """Return each entry as a new mapping that has a `source` and a `weight`."""
    if not isinstance(entries, list | tuple) or not entries:
        raise FzError(f"data.source must be a source, or a list of one or more, {_EXAMPLE}.")
    return [_checked(entry) for entry in entries]


def _checked(given: Any) -> dict[str, Any]:
    entry = with_counts(dict(given)) if isinstance(given, Mapping) else {"source": given}
    if isinstance(entry.get("source"), PathLike):
        entry["source"] = fspath(entry["source"])
    if not isinstance(entry.get("source"), str):
        raise FzError(f"Each entry of data.source needs a source, {_EXAMPLE}, but one is {given!r}.")
    where, weight = f"data.source, {entry['source']}", entry.pop("weight", 1)
    for name, value in entry.items():
        if name not in _OWN_SETTINGS:
            raise FzError(f"{where}: unknown setting {name!r}. Choose from: weight, {', '.join(_OWN_SETTINGS)}.")
        kind = _OWN_SETTINGS[name]
        if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
            raise FzError(f"{where}: {name} cannot be {value!r}. See `fz corpus --help` for what it takes.")
    try:
        number = math.nan if isinstance(weight, bool) else float(weight)  # YAML takes 1e-3 for text
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 1e-100 < number < 1e100:
        raise FzError(f"{where}: the weight must be a number above 0, not {weight!r}. Correct it, or drop the entry.")
    return entry | {"weight": number}
