"""Read and check a study file."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fz.codec import Codec
from fz.errors import FzError
from fz.recipes import find_config, read_config
from fz.study.plan.study import Study, StudyBudget, StudySource, flatten, nest

_NAME = re.compile(r"[^\W_][\w-]{0,79}")
_LARGEST_SEED = 2**32 - 1
# The `fz fit` settings that a study decides, and where the user gives each instead.
_RESERVED = {
    "seed_everything": "`seeds`",
    "data.source": "`sources`",
    "data.codec": "`codecs`",
    "trainer.max_steps": "`budget`",
    "budget": "`budget`",
    "run_dir": "--run_dir",
}


def load_study(
    config: str,
    run_dir: Path | None = None,
    *,
    sources: Sequence[str] | None = None,
    codecs: Sequence[str] | None = None,
    seeds: Sequence[int] | None = None,
    budget: StudyBudget | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Study:
    """Return the study in the file, or the shipped study, `config`.

    The keyword arguments replace the file's entries, except that `settings` adds to them. A name in `sources`
    or `codecs` that the file defines means that definition.
    """
    path = find_config(config, "studies")
    file = read_config(path)
    _check_keys(file, ("base", "sources", "codecs", "seeds", "budget", "settings"), f"the study file {path}")
    shared = {"evaluation.both_constraints": True} | _read_settings(file.get("settings"))
    given = _read_settings(settings)
    study_sources = [
        _read_source(entry, file.get("base"), shared, given, path.parent)
        for entry in _entries(file, "sources", sources)
    ]
    study_codecs = [_read_codec(entry) for entry in _entries(file, "codecs", codecs)]
    study_seeds = _entries(file, "seeds", seeds)
    for seed in study_seeds:
        if type(seed) is not int or not 0 <= seed <= _LARGEST_SEED:
            raise FzError(f"A seed must be a whole number from 0 to {_LARGEST_SEED}, not {seed!r}.")
    _check_distinct([source.name for source in study_sources], "source")
    _check_distinct([name for name, _ in study_codecs], "codec")
    _check_distinct([str(seed) for seed in study_seeds], "seed")
    return Study(
        name=path.stem,
        folder=run_dir or Path("runs", path.stem),
        sources=tuple(study_sources),
        codecs=dict(study_codecs),
        seeds=tuple(study_seeds),
        budget=budget or _read_budget(file.get("budget")),
    )


def _check_keys(mapping: Mapping[str, Any], known: Sequence[str], where: str) -> None:
    if unknown := [key for key in mapping if key not in known]:
        raise FzError(
            f"Unknown key {unknown[0]!r} in {where}. Choose from: {', '.join(known)}. "
            "Settings of `fz fit` go under `settings`."
        )


def _check_distinct(names: list[str], what: str) -> None:
    folded = [name.casefold() for name in names]  # names become folders, and some file systems ignore case
    if repeated := [name for name in names if folded.count(name.casefold()) > 1]:
        remedy = "List it once" if what == "seed" else "List it once, or give each its own `name` in the file"
        raise FzError(f"The study has the {what} {repeated[0]} twice. {remedy}.")


def _check_name(name: Any, what: str) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise FzError(f"{what} needs a `name` of up to 80 letters, digits, - and _ for its folder, not {name!r}.")
    return name


def _entries(file: Mapping[str, Any], key: str, chosen: Sequence[Any] | None) -> list[Any]:
    entries = file.get(key)
    if chosen is not None:
        listed = entries if isinstance(entries, list) else []
        defined = {str(entry.get("name")): entry for entry in listed if isinstance(entry, dict)}
        entries = [defined.get(name, name) if isinstance(name, str) else name for name in chosen]
    if not isinstance(entries, list) or not entries:
        raise FzError(f"The study's `{key}` must be a list with at least one entry, as in `{key}: [a, b]`.")
    return entries


def _read_settings(settings: Any) -> dict[str, Any]:
    if not isinstance(settings, Mapping | None):
        raise FzError("`settings` must map settings of `fz fit` to values, as in `model.size: tiny`.")
    flat = _plain(settings or {})
    for name in flat:
        for reserved, place in _RESERVED.items():
            if f"{name}.".startswith(f"{reserved}."):
                raise FzError(f"A study sets {name} for each run. Take it out of the settings; use {place}.")
    return flat


def _plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return dotted settings as they will read back from JSON, so that stored ones compare equal."""
    return json.loads(json.dumps(flatten(settings), default=str), parse_constant=str)


def _read_source(entry: Any, base: Any, shared: dict[str, Any], given: dict[str, Any], beside: Path) -> StudySource:
    entry = entry if isinstance(entry, dict) else {"source": entry}
    _check_keys(entry, ("source", "name", "base", "settings"), "a source")
    location, base = entry.get("source"), entry.get("base", base)
    if not isinstance(location, str) or not location:
        raise FzError(f"A source must be a name or a path, or have one under `source`, not {location!r}.")
    if not isinstance(base, str):
        raise FzError(f"The source {location} has no base config. Add one, as in `base: quickstart`.")
    base_path = beside / base if (beside / base).is_file() else find_config(base)
    settings = shared | _read_settings(entry.get("settings")) | given | {"data.source": location}
    nest(settings)  # refuses a group that is also given a value
    name = _check_name(entry.get("name", _folder_name(location)), f"The source {location}")
    return StudySource(name, base_path, _plain(read_config(base_path)), settings)


def _folder_name(location: str) -> str:
    """Return the last part of a path that has a name, without its extensions: `data/*.txt` gives `data`."""
    for part in reversed(location.split("/")):
        if words := re.findall(r"[^\W_]+", part.split(".")[0]):
            return "-".join(words)[:80]
    return "source"


def _read_codec(entry: Any) -> tuple[str, Codec]:
    if not isinstance(entry, dict):
        return entry, Codec.preset(entry)
    codec = Codec.parse({flag: value for flag, value in entry.items() if flag != "name"})
    name = _check_name(entry.get("name", None if codec.name == "custom" else codec.name), f"Codec {entry}")
    try:
        preset = Codec.preset(name)
    except FzError:
        return name, codec
    if preset != codec:
        raise FzError(f"The codec named {name} has other flags than the preset {name}. Rename it.")
    return name, codec


def _read_budget(entry: Any) -> StudyBudget:
    if not isinstance(entry, dict) or len(entry) != 1:
        raise FzError(
            "The study's `budget` must hold exactly one of steps, chars and seconds, "
            "as in `budget: {chars: 10_000_000}`."
        )
    return StudyBudget(*next(iter(entry.items())))
