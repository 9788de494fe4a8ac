"""Remember what each run was started with, so that a study never mixes runs of different settings.

A record lies beside its run folder and only that run's job writes it, so the tasks of an array share no file.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from fz.codec.codec import Codec, codec_setting
from fz.data.sources.source import changed_locations
from fz.errors import FzError
from fz.runtime.config_files import flatten, nest
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import check_version, read_json, write_json
from fz.study.plan import LEARNING_RATE, VOCAB_SIZE, Condition, Study, StudyRun
from fz.train.config import describe_run
from fz.train.identity import deciding_settings
from fz.train.settings import RunSettings

FORMAT_VERSION = 3  # a record without `sizes` is written as version 2, which release 0.2 reads
DIVERGED = "diverged"
_OF_THE_ARM = ("data.codec", "data.tokenizer", "data.vocab_size")
# Neither changes a figure: one adds figures, and the other is a matter of speed.
_HARMLESS = ("evaluation.robustness", "evaluation.batch_size")


@dataclass(frozen=True)
class Record:
    """A run's dotted settings, the rates and sizes that its own were chosen from, and why its last attempt failed.

    `shares_tokenizer` marks a run of release 0.1 with `init_from`, which then decided the tokenizer of every arm.
    """

    settings: dict[str, Any]
    rates: list[float]
    failure: str | None
    shares_tokenizer: bool = False
    sizes: Sequence[int] = ()


def write_record(run: StudyRun, failure: str | None = None) -> None:
    """Store the settings that `run` is given and, if its last attempt failed, why."""
    record = {"settings": _settings_of(run), "rates": list(run.condition.rates), "failure": failure}
    sizes = {"format_version": FORMAT_VERSION, "sizes": list(run.sizes)} if run.sizes else {}
    write_json(run.beside(".json"), {"format_version": 2, **record, **sizes})


def read_record(path: Path) -> Record:
    """Return the record in a file of any version. A setting that is newer than the file has its default."""
    stored = read_json(path, "record of a study's run")
    version = check_version(stored, FORMAT_VERSION, str(path))
    needed = {"settings": dict, "codec": dict} if version == 1 else {"settings": dict, "rates": list}
    if not all(isinstance(stored.get(key), kind) for key, kind in needed.items()):
        raise FzError(f"The record at {path} is damaged: it lacks the settings. Restore it from a copy.")
    failure = str(stored["failure"]) if stored.get("failure") else None
    if version > 1:
        return Record(
            _dotted(RunSettings()) | stored["settings"], stored["rates"], failure, sizes=stored.get("sizes", ())
        )
    codec = codec_setting(Codec.parse(stored["codec"]))
    settings = _completed(json.dumps(stored["settings"])) | {"data.codec": codec}
    return Record(settings, [], failure, shares_tokenizer=bool(settings["init_from"]))


def run_state(run: StudyRun) -> tuple[str, str]:
    """Return `finished`, `failed`, `unfinished`, `not started` or, of a trial, `diverged`, and the reason."""
    if run.finished:
        return "finished", ""
    if not run.beside(".json").is_file():
        return "not started", ""
    failure = read_record(run.beside(".json")).failure
    if not failure:
        return "unfinished", ""
    return (DIVERGED if run.is_trial and _tells_of_divergence(failure) else "failed"), failure


def is_settled(run: StudyRun) -> bool:
    """Tell whether a run has given its result. That a trial diverged is a result."""
    return run_state(run)[0] in ("finished", DIVERGED)


def check_unchanged(study: Study, *, evaluation_may_change: bool = False) -> None:
    """Refuse a study whose settings differ from those of the work that is already in its folder."""
    for run in study.tasks:
        if _holds_work(run.folder) and not run.beside(".json").is_file():
            raise FzError(
                f"{run.folder} holds a run with no record of its settings beside it. "
                "Move it away, or choose another --run_dir."
            )
    for condition in study.conditions:
        for path, record in _binding_records(study.folder / condition.name):
            changes = _changes(study, condition, path, record)
            of_training = [text for name, text in changes.items() if not name.startswith("evaluation.")]
            if of_training or (changes and not evaluation_may_change):
                remedy = "choose another --run_dir" if of_training else "add --rescore to score the runs again"
                raise FzError(
                    f"The study has changed since {path.with_suffix('')} was trained: {'; '.join(changes.values())}. "
                    f"Its runs would not be comparable. Restore the settings, or {remedy}."
                )


def runs_left_out(study: Study) -> list[str]:
    """Return the finished runs in the study's folder that the study, as it is given now, does not name."""
    found = {
        path.parent.relative_to(study.folder).as_posix() for path in study.folder.glob("*/*/seed-*/evaluation.json")
    }
    return sorted(found - {run.name for run in study.runs})


def _dotted(settings: RunSettings) -> dict[str, Any]:
    return deciding_settings(settings) | flatten({"evaluation": settings.as_config()["evaluation"]})


def _settings_of(run: StudyRun) -> dict[str, Any]:
    """Return what decides a run's result. Paths stay as they were written, so that a study can move."""
    return _dotted(run.describe()) | {"data.source": run.condition.location}


@lru_cache(maxsize=32)
def _completed(stated_json: str) -> dict[str, Any]:
    """Return all the settings of a run of release 0.1, which recorded those that its configs stated."""
    stated = json.loads(stated_json)
    as_written = {name: stated.get(name) for name in ("data.source", "init_from")}
    return _dotted(describe_run(nest(stated | {"init_from": None, "data.codec": "baseline"}))) | as_written


def _tells_of_divergence(failure: str | None) -> bool:
    return any(words in (failure or "") for words in ("Training diverged", "weights have diverged"))


def _is_trial(path: Path) -> bool:
    return path.name.startswith("rate-")


def _holds_work(folder: Path) -> bool:
    files = RunFiles(folder)
    return files.evaluation.is_file() or files.last.is_file()


def _binding_records(condition_folder: Path) -> list[tuple[Path, Record]]:
    """Return the records of the runs that have something to lose. One that never trained binds nothing."""
    binding = []
    for path in sorted([*condition_folder.glob("*/seed-*.json"), *condition_folder.glob("*/rate-*.json")]):
        record = read_record(path)
        if _holds_work(path.with_suffix("")) or (_is_trial(path) and _tells_of_divergence(record.failure)):
            binding.append((path, record))
    return binding


def _changes(study: Study, condition: Condition, path: Path, record: Record) -> dict[str, str]:
    """Say, by name, in which settings the study now differs from the run whose record lies at `path`."""
    arm = next((arm for arm in study.arms if arm.name == path.parent.name), None)
    run = StudyRun(condition, arm or study.arms[0], 0, study.folder)
    wanted = _settings_of(run)
    stored = dict(record.settings)
    ignored = {"seed_everything", "data.tuning", *_HARMLESS, *(() if arm else _OF_THE_ARM)}
    if condition.rates or _is_trial(path):
        ignored.add(LEARNING_RATE)
    if record.sizes or run.sizes:
        ignored.add(VOCAB_SIZE)
    if _is_trial(path) or not RunFiles(path.with_suffix("")).evaluation.is_file():
        ignored |= {name for name in wanted if name.startswith("evaluation.")}
    if not _is_trial(path):
        stored["tune"], wanted["tune"] = record.rates or None, list(condition.rates) or None
    if arm and not _is_trial(path):
        stored["tune of sizes"], wanted["tune of sizes"] = list(record.sizes) or None, list(run.sizes) or None
    if _has_moved(stored["data.source"], wanted["data.source"]):
        ignored.add("data.source")
    return {
        name: _change(name, stored.get(name), value)
        for name, value in sorted(wanted.items())
        if name not in ignored and stored.get(name) != value
    }


def _has_moved(before: Any, now: Any) -> bool:
    """Tell whether a source is gone from its old place. The evaluations tell whether the text is still the same."""
    if places := changed_locations(before, now):
        return all(_has_moved(*pair) for pair in places)
    if not isinstance(before, str) or not isinstance(now, str):
        return False
    return Path(before).is_absolute() and not Path(before).exists() and Path(before).name == Path(now).name


def _change(name: str, before: Any, now: Any) -> str:
    if name == "data.codec":
        old, new = (asdict(Codec.parse(setting)) for setting in (before, now))
        return "; ".join(
            _change(f"the codec flag {flag}", old[flag], new[flag]) for flag in old if old[flag] != new[flag]
        )
    was, is_now = ("not set" if value is None else repr(value) for value in (before, now))
    return f"{name} was {was} and is now {is_now}"
