"""Check a study's definition, and make the study of it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fz.codec.codec import PRESETS, Codec
from fz.data.sources.listing import list_files
from fz.errors import FzError
from fz.eval.results import ACCURACY
from fz.eval.settings import task_name
from fz.runtime.config_files import flatten, nest
from fz.study.plan import LEARNING_RATE, TRIAL_SEED, VOCAB_SIZE, Arm, Condition, Study, StudyBudget, StudyRun, as_number
from fz.tokenizers.extension import check_extendable
from fz.tokenizers.loading import open_tokenizer
from fz.train.config import describe_run
from fz.train.precedence import laid_over

# Each run sets these for itself, whatever the base config says.
_LEFT_TO_RUNS = {"data.codec": "baseline", "init_from": None}
_LARGEST_SEED = 2**32 - 1
# The `fz fit` settings that a study decides, and where the user gives each instead.
_RESERVED = {
    "seed_everything": "`seeds`",
    "data.source": "`sources`",
    "data.codec": "`codecs`",
    "data.tokenizer": "`codecs`",
    "data.extend": "`codecs`",
    "data.tuning": "`tune`",
    "trainer.max_steps": "`budget`",
    "budget": "`budget`",
    "run_dir": "--run_dir",
}
_OWN_KEYS = ("name", "codec", "tokenizer", "vocab_size", "seed_offset")
_LARGEST_OFFSET = 1_000_000
_FOLDER_NAME = re.compile(r"[^\W_][\w-]{0,79}")


def read_study(definition: Mapping[str, Any], folder: Path) -> Study:
    """Return the study of a whole definition, as `fz.study.definition` makes it."""
    arms, scales = [read_arm(entry) for entry in definition["codecs"]], _read_scales(definition)
    conditions = [_read_condition(definition, source, scale) for source in definition["sources"] for scale in scales]
    names, control = [arm.name for arm in arms], definition["control"]
    check_distinct([condition.name for condition in conditions], "source")
    check_distinct(names, "codec")
    if control != "baseline" and control not in names:
        raise FzError(f"The control {control!r} is not one of the arms. Give --control one of: {', '.join(names)}.")
    study = Study(
        name=definition["name"],
        folder=folder,
        definition=definition,
        conditions=tuple(conditions),
        arms=tuple(arms),
        seeds=tuple(definition["seeds"]),
        control=control,
        extra_pairs=read_pairs(definition, names, are_chosen=False),
        margin_pct=_read_margin(definition["margin_pct"]),
        primary=_read_primary(definition["primary"], conditions),
    )
    _check_seeds(study)
    return study


def _read_primary(entry: Any, conditions: Sequence[Condition]) -> str:
    """Return the key of the deciding figure. A task's name alone stands for its accuracy."""
    if entry == Study.primary:
        return entry
    task, _, figure = str(entry).removeprefix("tasks.").replace(".", "/").partition("/")
    for condition in conditions:
        if task not in map(task_name, condition.settings.evaluation.task_names()):
            raise FzError(
                f"`primary` is {entry!r}, but the runs on {condition.name} have no task {task}. Give bits_per_byte, "
                "or a task of evaluation.tasks with its figure, as in `primary: last-word/answer_bits`."
            )
    return f"{task}/{figure or ACCURACY.key}"


def entries_of(file: Mapping[str, Any], key: str, chosen: Sequence[Any] | None = None) -> list[Any]:
    """Return a list of the file's, or else those `chosen`, in which a name stands for the entry that has it."""
    entries = file.get(key)
    if chosen is not None:
        listed = entries if isinstance(entries, list) else []
        defined = {str(entry.get("name")): entry for entry in listed if isinstance(entry, dict)}
        entries = [defined.get(name, name) if isinstance(name, str) else name for name in chosen]
    if not isinstance(entries, list) or not entries:
        raise FzError(f"The study's `{key}` must be a list with at least one entry, as in `{key}: [a, b]`.")
    return entries


def _check_seeds(study: Study) -> None:
    for seed in study.seeds:
        if type(seed) is not int or not 0 <= seed <= _LARGEST_SEED:
            raise FzError(f"A seed must be a whole number from 0 to {_LARGEST_SEED}, not {seed!r}.")
    check_distinct([str(seed) for seed in study.seeds], "seed")
    if TRIAL_SEED in study.seeds and any(run.is_tuned for run in study.first_runs):
        raise FzError(f"The seed {TRIAL_SEED} is the one that tunes the learning rate. Choose another.")


def read_settings(settings: Any) -> dict[str, Any]:
    """Return a `settings` entry by dotted names."""
    if not isinstance(settings, Mapping | None):
        raise FzError("`settings` must map settings of `fz fit` to values, as in `model.size: tiny`.")
    flat = flatten(settings or {})
    for name in flat:
        for reserved, place in _RESERVED.items():
            if f"{name}.".startswith(f"{reserved}."):
                raise FzError(f"A study sets {name} for each run. Take it out of the settings; use {place}.")
    return flat


def _read_scales(file: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the entries of `scales`. A study without them has one scale, which changes nothing."""
    if "scales" not in file:
        return [{}]
    scales = entries_of(file, "scales")
    for scale in scales:
        check_keys(scale, ("name", "budget", "tune", "settings"), "a scale")
        check_name(scale.get("name"), "A scale")
    check_distinct([scale["name"] for scale in scales], "scale")
    return scales


def _read_condition(file: Mapping[str, Any], source: Mapping[str, Any], scale: Mapping[str, Any]) -> Condition:
    location = source.get("source")
    if not isinstance(location, str | list) or not location:
        raise FzError(f"A source must be a name or a path, or have one under `source`, not {location!r}.")
    default_name = folder_name(location) if isinstance(location, str) else None
    name = check_name(source.get("name", default_name), f"The source {location}")

    stated = laid_over(source["settings"], scale.get("settings", {}))
    tuned = _read_tune(scale.get("tune", file.get("tune")))
    if both := sorted(tuned.keys() & stated.keys()):
        raise FzError(f"The study tunes {both[0]}, and its settings also give one. Remove that, or `tune`.")
    budget = StudyBudget.parse(scale.get("budget", file.get("budget")))
    decided = _LEFT_TO_RUNS | budget.settings | {"data.source": location}
    try:
        settings = describe_run(source["base"], nest(stated | decided))
    except FzError as error:
        raise FzError(f"Cannot train on {name}: {error}") from error
    init_from = stated.get("init_from", source["base"]["init_from"])
    rates, sizes = (tuned.get(setting, ()) for setting in (LEARNING_RATE, VOCAB_SIZE))
    return Condition(name, scale.get("name"), location, settings, budget, init_from and str(init_from), rates, sizes)


def _read_tune(entry: Any) -> dict[str, tuple[Any, ...]]:
    """Return the values to try, from low to high, by setting."""
    if entry is None:
        return {}
    tuned = flatten(entry) if isinstance(entry, dict) else {}
    example = f"as in `tune: {{{LEARNING_RATE}: [0.001, 0.002, 0.004], {VOCAB_SIZE}: [2000, 4000, 8000]}}`"
    if not tuned or tuned.keys() - {LEARNING_RATE, VOCAB_SIZE} or not all(type(v) is list for v in tuned.values()):
        raise FzError(f"`tune` takes a list of learning rates, one of vocabulary sizes, and nothing else, {example}.")
    for setting, listed in tuned.items():
        values, what = list(map(as_number, listed)), "rates" if setting == LEARNING_RATE else "sizes"
        kinds = (int, float) if setting == LEARNING_RATE else (int,)
        if not all(type(value) in kinds and 0 < value < math.inf for value in values):
            raise FzError(f"The {what} to tune must be positive{' whole' * (len(kinds) == 1)} numbers, {example}.")
        if setting == LEARNING_RATE:
            values = [float(f"{rate:g}") for rate in values]  # as precise as the names of their folders
        tuned[setting] = tuple(sorted(set(values)))
        if len(tuned[setting]) < 2:
            raise FzError(f"Tuning needs at least two different {what}, {example}.")
    return tuned


def read_pairs(file: Mapping[str, Any], names: list[str], *, are_chosen: bool) -> tuple[tuple[str, str], ...]:
    """Return the further comparisons, less those whose arms the command has left out."""
    pairs = []
    for entry in entries_of(file, "comparisons") if "comparisons" in file else []:
        if not isinstance(entry, dict) or set(entry) != {"arm", "control"} or entry["arm"] == entry["control"]:
            raise FzError(f"A comparison names two arms, as in `{{arm: dense, control: phrases}}`, not {entry!r}.")
        absent = [name for name in entry.values() if name not in names]
        if absent and not are_chosen:
            raise FzError(f"A comparison names {absent[0]!r}, which is no arm. Choose from: {', '.join(names)}.")
        if not absent:
            pairs.append((entry["arm"], entry["control"]))
    return tuple(pairs)


def _read_margin(entry: Any) -> float:
    margin = as_number(entry)
    if type(margin) not in (int, float) or not 0 <= margin < 100:
        raise FzError(f"margin_pct must be a number from 0 to below 100, such as 0.5 for 0.5%, not {entry!r}.")
    return margin


def read_arm(entry: Any) -> Arm:
    """Return the arm that an entry of a study's `codecs` describes."""
    if not isinstance(entry, dict):
        return Arm(entry, Codec.preset(entry))
    offset, vocab_size = entry.get("seed_offset", 0), entry.get("vocab_size")
    if type(offset) is not int or not 0 <= offset <= _LARGEST_OFFSET:
        raise FzError(f"seed_offset must be a whole number from 0 to {_LARGEST_OFFSET}, not {offset!r}.")
    if vocab_size is not None and (type(vocab_size) is not int or vocab_size < 1):
        raise FzError(f"An arm's vocab_size must be a positive whole number, not {vocab_size!r}.")
    if "tokenizer" in entry:
        return _fixed_arm(entry, offset)
    if "extend" in entry:
        if type(count := entry["extend"]) is not int or count < 0 or entry.keys() - {"name", "extend", "seed_offset"}:
            raise FzError(f"An arm that extends a tokenizer looks like `{{name: more, extend: 2000}}`, not {entry}.")
        return Arm(
            check_name(entry.get("name", f"extend-{count}"), f"The arm {entry}"), seed_offset=offset, extend=count
        )

    flags = {flag: value for flag, value in entry.items() if flag not in _OWN_KEYS}
    is_preset_name = entry.get("name") in tuple(PRESETS)
    start: Any = entry.get("codec", entry["name"] if is_preset_name and not flags else "paper")
    codec = Codec.parse(asdict(Codec.parse(start)) | flags)
    name = check_name(entry.get("name", None if codec.name == "custom" else codec.name), f"Codec {entry}")
    if name in PRESETS and codec.name != name:
        raise FzError(f"The codec named {name} has other flags than the preset {name}. Rename it.")
    return Arm(name, codec, vocab_size=vocab_size, seed_offset=offset)


def _fixed_arm(entry: dict[str, Any], seed_offset: int) -> Arm:
    tokenizer = entry["tokenizer"]
    if not isinstance(tokenizer, str) or not tokenizer:
        raise FzError(f"An arm's tokenizer must be a name on the hub or a path, not {tokenizer!r}.")
    if others := [key for key in entry if key not in ("name", "tokenizer", "seed_offset")]:
        raise FzError(f"The tokenizer {tokenizer} is used as it is, so its arm cannot set {others[0]}. Remove one.")
    name = check_name(entry.get("name", folder_name(tokenizer)), f"The tokenizer {tokenizer}")
    if name in PRESETS:
        raise FzError(f"The arm with the tokenizer {tokenizer} has the name of the preset {name}. Rename it.")
    return Arm(name, tokenizer=tokenizer, seed_offset=seed_offset)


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
    if not isinstance(name, str) or not _FOLDER_NAME.fullmatch(name):
        raise FzError(f"{what} needs a `name` of up to 80 letters, digits, - and _ for its folder, not {name!r}.")
    return name


def folder_name(location: str) -> str:
    """Return the last part of a path that has a name, without its extensions: `data/*.txt` gives `data`."""
    for part in reversed(location.split("/")):
        if words := re.findall(r"[^\W_]+", part.split(".")[0]):
            return "-".join(words)[:80]
    return "source"


def check_trainable(study: Study) -> None:
    """Refuse what keeps a run that is still to be trained from being trained as the study says."""
    pending = {(run.condition.name, run.arm.name): run for run in study.runs if not run.finished}
    for trial in (trial for run in pending.values() for trial in run.first_trials):
        trial.describe()  # refuses a size that is too small
    if pending:
        from fz.eval.tasks import find_tasks

        for names in {tuple(condition.settings.evaluation.task_names()) for condition in study.conditions}:
            find_tasks(names)
    listed = set()
    for run in pending.values():
        data = run.describe().data
        try:
            if run.condition.init_from:
                _check_own_tokenizer(run)
            for source, _ in data.sources():
                if source.is_local() and source not in listed:
                    listed.add(source)
                    list_files(source)
        except FzError as error:
            origin = " with init_from" if run.condition.init_from else ""
            raise FzError(f"Cannot train {run.arm.name} on {run.condition.name}{origin}: {error}") from error


def _check_own_tokenizer(run: StudyRun) -> None:
    """Refuse an `init_from` whose tokenizer would replace that of the run's arm."""
    wanted = run.describe()
    given = describe_run(wanted.as_config()).data
    if run.arm.codec is None:
        if run.arm.extend:
            check_extendable(open_tokenizer(str(given.tokenizer)))
        return
    has_own_size = run.arm.vocab_size in (None, given.vocab_size) and not run.sizes
    if given.tokenizer or Codec.parse(given.codec) != run.arm.codec or not has_own_size:
        raise FzError(
            f"The tokenizer would come from {run.condition.init_from}, so the arms would share it, and the study "
            "would compare a codec with itself. Take init_from out of the study and its base config."
        )
