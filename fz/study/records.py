"""Remember what each run was started with, so that a study never mixes runs of different settings.

A record lies beside its run folder and only that run's job writes it, so the tasks of an array share no file.
"""

import glob
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from fz.codec.codec import SCRIPT_FLAGS, Codec, codec_setting
from fz.data.training_windows import ORDER
from fz.errors import FzError
from fz.migrate import RECORD_VERSION, current_study_record
from fz.runtime.config_files import flatten
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import read_json, write_json
from fz.study.plan import LEARNING_RATE, VOCAB_SIZE, Condition, Study, StudyRun
from fz.train.identity import deciding_settings, describe_change

DIVERGED = "diverged"
_OF_THE_ARM = ("data.codec", "data.tokenizer", "data.extend", "data.vocab_size")
_PLACES = ("data.source", "data.tokenizer", "init_from", "evaluation.tasks", "evaluation.retention")
# Neither changes a figure: one adds figures, and the other is a matter of speed.
_HARMLESS = ("evaluation.robustness", "evaluation.batch_size")


@dataclass(frozen=True)
class Record:
    """A run's dotted settings, the rates and sizes that its own were chosen from, and why its last attempt failed.

    `order` is that of its training text. A `flaw` says why the run cannot be compared with others.
    """

    settings: dict[str, Any]
    rates: Sequence[float]
    sizes: Sequence[int]
    order: str = ORDER
    failure: str | None = None
    has_diverged: bool = False
    flaw: str | None = None


def write_record(run: StudyRun, failure: str | None = None) -> None:
    """Store the settings that `run` is given and, if its last attempt failed, why."""
    has_diverged = bool(failure) and RunFiles(run.folder).diverged.exists()
    _write(run, Record(_settings_of(run), run.condition.rates, run.sizes, failure=failure, has_diverged=has_diverged))


def record_evaluation(run: StudyRun) -> None:
    """Store that `run` has been scored again, with the settings that the study has now."""
    record = read_record(run.beside(".json"))
    scored = {name: value for name, value in _settings_of(run).items() if name.startswith("evaluation.")}
    _write(run, replace(record, settings=record.settings | scored))


def _write(run: StudyRun, record: Record) -> None:
    write_json(run.beside(".json"), {"format_version": RECORD_VERSION, **asdict(record)})


def stored_record(path: Path) -> dict[str, Any]:
    """Return the content of a record's file."""
    stored = current_study_record(read_json(path, "record of a study's run"), f"The record at {path}")
    if not isinstance(stored.get("settings"), dict) or not all(field.name in stored for field in fields(Record)):
        raise FzError(f"The record at {path} is damaged: it lacks the settings. Restore it from a copy.")
    return stored


def read_record(path: Path) -> Record:
    """Return the record in a file."""
    stored = stored_record(path)
    return Record(**{field.name: stored[field.name] for field in fields(Record)})


def run_state(run: StudyRun) -> tuple[str, str]:
    """Return `finished`, `failed`, `unfinished`, `not started` or, of a trial, `diverged`, and the reason."""
    if run.finished:
        return "finished", ""
    if not run.beside(".json").is_file():
        return "not started", ""
    record = read_record(run.beside(".json"))
    if not record.failure:
        return "unfinished", ""
    return (DIVERGED if run.is_trial and record.has_diverged else "failed"), str(record.failure)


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
                    f"Its runs would not be comparable. Restore the settings (--run_dir alone has them), or {remedy}."
                )


def check_same_order(study: Study) -> None:
    """Refuse to train beside runs that read their text in another order, which moves a score more than a codec does."""
    for condition in study.conditions:
        is_done = all(run.finished for run in study.runs if run.condition is condition)
        for path, record in () if is_done else _binding_records(study.folder / condition.name):
            if record.order != ORDER:
                raise FzError(
                    f"{path.with_suffix('')} read its text in another order ({record.order}), so no new run could be "
                    "compared with it. Report on what is there with --report_only, or choose another --run_dir."
                )


def runs_left_out(study: Study) -> list[str]:
    """Return the finished runs in the study's folder that the study, as it is given now, does not name."""
    found = {
        path.parent.relative_to(study.folder).as_posix() for path in study.folder.glob("*/*/seed-*/evaluation.json")
    }
    return sorted(found - {run.name for run in study.runs})


def _settings_of(run: StudyRun) -> dict[str, Any]:
    """Return what decides a run's result."""
    settings = run.describe()
    evaluation = flatten({"evaluation": settings.as_config()["evaluation"]})
    return deciding_settings(settings) | evaluation | {"data.source": run.condition.location}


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
        if _holds_work(path.with_suffix("")) or (_is_trial(path) and record.has_diverged):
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
        stored["tune"], wanted["tune"] = list(record.rates) or None, list(condition.rates) or None
    if arm and not _is_trial(path):
        stored["tune of sizes"], wanted["tune of sizes"] = list(record.sizes) or None, list(run.sizes) or None
    if not condition.init_from or "evaluation.retention" not in stored:
        ignored.add("evaluation.retention")
    ignored |= {name for name in _PLACES if _is_same_place(stored.get(name), wanted[name])}
    # A run in another order is only ever reported on, so its preset's name will do for its codec.
    flags = asdict(Codec.parse(wanted["data.codec"])) if record.order != ORDER else {}
    usual = {flag: flags[flag] for flag in SCRIPT_FLAGS if flags}
    stored["data.codec"] = codec_setting(Codec.parse(asdict(Codec.parse(stored["data.codec"])) | usual))
    return {
        name: describe_change(name, stored.get(name), value)
        for name, value in sorted(wanted.items())
        if name not in ignored and stored.get(name) != value
    }


def _is_same_place(before: Any, now: Any) -> bool:
    """Tell whether files are those that they were, or have moved. The evaluations tell whether the text is the same."""
    if isinstance(before, list) and isinstance(now, list):
        return len(before) == len(now) and all(map(_is_same_place, before, now))
    if isinstance(before, dict) and isinstance(now, dict):
        return before | {"source": ""} == now | {"source": ""} and _is_same_place(before["source"], now["source"])
    if not isinstance(before, str) or not isinstance(now, str) or before == now:
        return before == now
    if "," in before and "," in now:
        return _is_same_place(before.split(","), now.split(","))
    is_gone = Path(now).is_absolute() or Path(before).is_absolute()
    is_gone &= (
        Path(before).name == Path(now).name and not glob.glob(before, recursive=True) and not Path(before).exists()
    )
    return is_gone or os.path.abspath(before) == os.path.abspath(now)
