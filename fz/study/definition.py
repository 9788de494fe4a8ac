"""A study's whole definition: its file with what that extends, its base configs and the command's overrides.

It is a study file itself, which needs no other, and the study's folder keeps it as `study.yaml`.
"""

import glob
import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from fz.codec.codec import codec_flags
from fz.data.sources.source import Source
from fz.errors import FzError
from fz.eval.settings import named_file
from fz.migrate import STUDY_VERSION, current_config, current_study, study_definition
from fz.models.settings import ModelSettings
from fz.runtime.config_files import find_config, flatten, nest, read_config
from fz.runtime.storage import copy_file, read_json, write_text
from fz.runtime.terminal import note
from fz.study.config import check_keys, entries_of, read_arm, read_pairs, read_settings, read_study
from fz.study.plan import Study, StudyBudget
from fz.study.records import stored_record
from fz.train.precedence import laid_over
from fz.train.settings import BUDGET_SETTINGS, RunSettings

FILE_NAME = "study.yaml"
_DEFAULTS = {"control": "baseline", "margin_pct": 0.5, "primary": Study.primary}
_KEYS = (
    *("base", "sources", "codecs", "seeds", "budget", "settings", "tune", "scales", "comparisons"),
    *(*_DEFAULTS, "extends", "name", "plan", "format_version"),
)
_DEFAULT_SETTINGS = {"evaluation.both_constraints": True, "evaluation.robustness": True}
_LEFT_TO_RUNS = (
    "seed_everything",
    "run_dir",
    "data.source",
    "data.codec",
    "data.tokenizer",
    "data.extend",
    *BUDGET_SETTINGS,
)
_PLACES = ("tokenizer", "init_from", "evaluation.tasks", "evaluation.retention", "data.cache_dir")


def load_study(
    config: str | None,
    run_dir: Path | None = None,
    *,
    sources: Sequence[Any] | None = None,
    codecs: Sequence[Any] | None = None,
    seeds: Sequence[int] | None = None,
    control: str | None = None,
    budget: StudyBudget | None = None,
    settings: Mapping[str, Any] | None = None,
    plan: Mapping[str, Any] | None = None,
) -> Study:
    """Return the study in the file, or the shipped study, `config`; without one, the study in `run_dir`.

    The keyword arguments replace the file's entries, except that `settings` adds to them. A name in `sources`
    or `codecs` that the file defines means that definition. The entries of a `plan` lie between the two.
    """
    file, given = _read_file(find_config(config, "studies")) if config else _in_folder(run_dir), read_settings(settings)
    if not isinstance(file["name"], str) or Path(file["name"]).name != file["name"]:
        raise FzError(f"A study's `name` is that of its folder under runs/, so it cannot be {file['name']!r}.")
    if plan:
        file |= {key: plan[key] for key in ("budget", "seeds", "tune")} | {"plan": deepcopy(plan)}
        given = laid_over(plan["settings"], given)
    file = _with_arms(_untuned(file, given), codecs)
    whole = {"format_version": STUDY_VERSION, "name": file["name"]} | _DEFAULTS | file
    whole["sources"] = [_whole_source(file, entry, given) for entry in entries_of(file, "sources", sources)]
    whole["seeds"], whole["control"] = entries_of(file, "seeds", seeds), control or whole["control"]
    if "scales" in file:
        whole["scales"] = [_whole_scale(scale, given, budget) for scale in entries_of(file, "scales")]
    if budget:
        whole["budget"] = {budget.unit: budget.amount}
    whole = _with_absolute_places({key: value for key, value in whole.items() if key not in ("base", "settings")})
    return read_study(whole, run_dir or Path("runs", file["name"]))


def store_definition(study: Study) -> None:
    """Write `study.yaml`. A file of the user's own that has that name is kept beside it."""
    path = study.folder / FILE_NAME
    if path.is_file() and "format_version" not in read_config(path):
        copy_file(path, kept := path.with_name("study.given.yaml"))
        note(f"{path} now holds the study's whole definition. The file that was there is kept as {kept.name}.")
    write_text(path, yaml.safe_dump(dict(study.definition), sort_keys=False, allow_unicode=True))


def stored_plan(folder: Path) -> dict[str, Any] | None:
    """Return what `--hours` chose for the study in a folder."""
    return read_config(path).get("plan") if (path := folder / FILE_NAME).is_file() else None


def _in_folder(folder: Path | None) -> dict[str, Any]:
    if folder is None:
        raise FzError("Give a study with --config, or the folder of one that has begun with --run_dir.")
    if (folder / FILE_NAME).is_file():
        return _read_file(folder / FILE_NAME)
    paths = sorted(folder.glob("*/*/seed-*.json"))
    if not paths:
        raise FzError(f"There is no study in {folder}. Check the path, or begin one with --config.")
    records = {path.relative_to(folder).with_suffix("").as_posix(): stored_record(path) for path in paths}
    verdicts = read_json(path, "verdicts").get("verdicts", []) if (path := folder / "verdicts.json").is_file() else []
    note(f"{folder} has no {FILE_NAME}, so the study is taken from its runs' records, with the default margin_pct.")
    return {"name": folder.resolve().name, **study_definition(records, verdicts)}


def _read_file(path: Path, extending: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Return a study file laid over the one that it `extends`. `settings` add up, and any other key replaces."""
    if path.resolve() in extending:
        raise FzError(f"The study file {path} extends itself. Take out one `extends`.")
    file = {"name": path.stem} | read_config(path)
    check_keys(file, _KEYS, f"the study file {path}")
    if "format_version" in file:
        file = current_study(file, f"The study file {path}")

    def beside(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(beside, name))
        return str(path.parent / name) if isinstance(name, str) and (path.parent / name).is_file() else name

    sources = file.get("sources")
    for entry in [file, *(sources if isinstance(sources, list) else ())]:
        if isinstance(entry, dict) and "base" in entry:
            entry["base"] = beside(entry["base"])
    if (name := file.pop("extends", None)) is None:
        return file
    if not isinstance(name, str):
        raise FzError(f"`extends` takes one study, by its name or its file, as in `extends: best`, not {name!r}.")
    earlier = _read_file(find_config(beside(name), "studies"), (*extending, path.resolve()))
    earlier = _with_arms(earlier, entries_of(file, "codecs")) if "codecs" in file else earlier
    settings = laid_over(read_settings(earlier.get("settings")), read_settings(file.get("settings")))
    return {key: value for key, value in (earlier | file | {"settings": settings}).items() if value is not None}


def _with_arms(file: dict[str, Any], chosen: Sequence[Any] | None) -> dict[str, Any]:
    """Return `file` with every flag of its arms. If others are `chosen`, the comparisons of those that go, go too."""
    arms = [read_arm(entry) for entry in entries_of(file, "codecs", chosen)]
    pairs = read_pairs(file, [arm.name for arm in arms], are_chosen=chosen is not None)
    entries = [vars(arm) | {"codec": arm.codec and codec_flags(arm.codec)} for arm in arms]
    own = {
        "codecs": [
            {key: value for key, value in entry.items() if value or (key, value) == ("extend", 0)} for entry in entries
        ]
    }
    own |= {"comparisons": [{"arm": arm, "control": control} for arm, control in pairs]} if pairs else {}
    return {key: value for key, value in file.items() if key != "comparisons"} | own


def _whole_source(file: Mapping[str, Any], entry: Any, given: dict[str, Any]) -> dict[str, Any]:
    source = entry if isinstance(entry, dict) else {"source": entry}
    check_keys(source, ("source", "name", "base", "settings"), "a source")
    bases = source.get("base", file.get("base"))
    bases = bases if isinstance(bases, list) else [bases]
    if not bases or not all(isinstance(base, str | dict) for base in bases):
        raise FzError(
            f"The source {source.get('name', source.get('source'))} has no base config. "
            "Add one, as in `base: quickstart`, or a list of them."
        )
    defaults = RunSettings().as_config()
    defaults["model"] = asdict(ModelSettings())  # as yet unsettled by the architecture and init_from
    configs = [read_config(find_config(base)) if isinstance(base, str) else base for base in bases]
    configs = [current_config(own, "A base config") if "format_version" in own else own for own in configs]
    base = laid_over(*map(flatten, [defaults, *configs]), dict.fromkeys(_LEFT_TO_RUNS))
    usual = {} if isinstance(bases[-1], dict) else _DEFAULT_SETTINGS  # a base that is written out has them already
    base = nest({name: value for name, value in base.items() if name not in _LEFT_TO_RUNS} | usual)
    settings = laid_over(read_settings(file.get("settings")), read_settings(source.get("settings")), given)
    return source | {"base": base, "settings": settings}


def _whole_scale(scale: Any, given: dict[str, Any], budget: StudyBudget | None) -> dict[str, Any]:
    if not isinstance(scale, dict):
        raise FzError(f"A scale looks like `{{name: large, budget: {{flops: 4.0e+13}}}}`, not {scale!r}.")
    if budget and "budget" in scale:
        raise FzError(f"The scale {scale.get('name')} has a budget of its own. Change that, and leave out --budget.")
    return _untuned(scale, given) | {"settings": laid_over(read_settings(scale.get("settings")), given)}


def _untuned(entry: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a study or a scale that does not tune what the command has fixed."""
    if not isinstance(entry.get("tune"), dict) or not given.keys() & (tuned := flatten(entry["tune"])):
        return entry
    return entry | {"tune": {name: values for name, values in tuned.items() if name not in given} or None}


def _with_absolute_places(value: Any, key: str = "") -> Any:
    """Spell each file that exists so that it means the same from any working directory."""
    if isinstance(value, dict):
        own = {name: f"{key}.{name}" if key in ("data", "evaluation") else name for name in value}
        return {name: _with_absolute_places(inner, own[name]) for name, inner in value.items()}
    if key == "evaluation.tasks" and isinstance(value, str) and "," in value:
        return ",".join(_with_absolute_places(value.split(","), key))
    if isinstance(value, list):
        return [_with_absolute_places(item, key) for item in value]
    if key == "evaluation.tasks" and isinstance(value, str) and (halves := named_file(value))[1]:
        return f"{halves[0]}={_with_absolute_places(halves[1], key)}"
    if key == "source" and isinstance(value, str) and value.strip() and (source := Source(source=value)).is_local():
        path = source.absolute_source()
        return path if os.path.exists(path) or next(glob.iglob(path, recursive=True), None) else value
    return os.path.abspath(value) if key in _PLACES and isinstance(value, str) and os.path.exists(value) else value
