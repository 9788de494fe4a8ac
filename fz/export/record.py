"""Make the record of an export: how the model was trained and what it scored, with no path of that machine."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fz.eval.evaluation import read_evaluation
from fz.models.loading import EXPORT_VERSION, LoadedModel

_SECTIONS = ("seed_everything", "init_from", "data", "model", "budget", "trainer")
_TRAINER_SETTINGS = ("max_steps", "precision")
_MAY_BE_PATHS = ("source", "tokenizer", "init_from")
_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


def export_record(loaded: LoadedModel) -> dict[str, Any]:
    """Return the content of `fz_export.json`: its version alone, if nothing is known of the training."""
    if not loaded.record:
        return {"format_version": EXPORT_VERSION}
    record = loaded.record | {"config": _recipe(loaded.record.get("config") or {}), "format_version": EXPORT_VERSION}
    if loaded.run and loaded.run.evaluation.exists():
        record["evaluation"] = read_evaluation(loaded.run.evaluation)
    longest_first = sorted(set(filter(_is_local, _named_places(record["config"]))), key=len, reverse=True)
    return _without_paths(record, longest_first)


def _recipe(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that decide the model. A checkpoint of another trainer has only some of the sections."""
    recipe = {section: config[section] for section in _SECTIONS if section in config}
    if "trainer" in recipe:
        recipe["trainer"] = {name: value for name, value in recipe["trainer"].items() if name in _TRAINER_SETTINGS}
    return recipe


def _named_places(value: Any, key: str = "") -> Iterator[str]:
    """Yield each text that names a source, a tokenizer or a model, however deep it lies."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _named_places(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _named_places(item, key)
    elif isinstance(value, str) and key in _MAY_BE_PATHS:
        yield value


def _is_local(name: str) -> bool:
    return "/" in name and (not _HUB_NAME.fullmatch(name) or Path(name).exists())


def _without_paths(value: Any, paths: list[str]) -> Any:
    """Cut each of `paths` to its last part, also where a label or a key holds it, and forget each cache folder."""
    if isinstance(value, Mapping):
        return {
            _without_paths(key, paths): None if key == "cache_dir" else _without_paths(item, paths)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_without_paths(item, paths) for item in value]
    if isinstance(value, str):
        for path in paths:
            value = value.replace(path, Path(path).name)
    return value
