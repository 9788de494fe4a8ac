"""Remember what each run was started with, so that a study never mixes runs of different settings.

A record lies beside its run folder and only that run's job writes it, so the tasks of an array share no file.
"""

from pathlib import Path
from typing import Any

from fz.codec.codec import codec_flags
from fz.errors import FzError
from fz.storage import check_version, read_json, write_json
from fz.study.plan.study import Study, StudyRun, is_finished

FORMAT_VERSION = 1
# Settings that change where and how fast a run goes, not what it learns.
_FREE = (
    "checkpoint",
    "data.cache_dir",
    "data.micro_batch_size",
    "data.num_workers",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.enable_progress_bar",
    "trainer.log_every_n_steps",
    "trainer.max_time",
    "trainer.num_nodes",
    "trainer.strategy",
)
_PER_RUN = ("data.codec", "seed_everything", "run_dir")


def write_record(run: StudyRun, failure: str | None = None) -> None:
    """Store the settings that `run` is given and, if its last attempt failed, why."""
    record = {
        "format_version": FORMAT_VERSION,
        "settings": _shared_settings(run),
        "codec": codec_flags(run.codec),
        "failure": failure,
    }
    write_json(run.folder.with_suffix(".json"), record)


def run_state(run: StudyRun) -> tuple[str, str]:
    """Return `finished`, `failed`, `unfinished` or `not started`, and the reason for a failure."""
    path = run.folder.with_suffix(".json")
    if run.finished:
        return "finished", ""
    if not path.is_file():
        return "not started", ""
    failure = _read_record(path).get("failure")
    return ("failed", str(failure)) if failure else ("unfinished", "")


def check_unchanged(study: Study) -> None:
    """Refuse a study whose settings differ from those of the work that is already in its folder."""
    for run in study.runs:
        if _holds_work(run.folder) and not run.folder.with_suffix(".json").is_file():
            raise FzError(
                f"{run.folder} holds a run with no record of its settings beside it. "
                "Move it away, or choose another --run_dir."
            )
    for source in study.sources:
        wanted = _shared_settings(next(run for run in study.runs if run.source is source))
        for path in sorted((study.folder / source.name).glob("*/seed-*.json")):
            folder = path.with_suffix("")
            if not _holds_work(folder):
                continue
            record = _read_record(path)
            changes = _changes(record["settings"], wanted)
            if codec := study.codecs.get(path.parent.name):
                changes += [f"the codec flag {text}" for text in _changes(record["codec"], codec_flags(codec))]
            if changes:
                raise FzError(
                    f"The study has changed since {folder} was trained: {'; '.join(changes)}. "
                    "Its runs would not be comparable. Restore the settings, or choose another --run_dir."
                )


def runs_left_out(study: Study) -> list[str]:
    """Return the finished runs in the study's folder that the study, as it is given now, does not name."""
    found = {
        path.parent.relative_to(study.folder).as_posix() for path in study.folder.glob("*/*/seed-*/evaluation.json")
    }
    return sorted(found - {run.name for run in study.runs})


def _holds_work(folder: Path) -> bool:
    return is_finished(folder) or (folder / "checkpoints" / "last.ckpt").is_file()


def _shared_settings(run: StudyRun) -> dict[str, Any]:
    """Return the settings that decide a result and that all runs of a source must have in common."""
    ignored = (*_FREE, *_PER_RUN, *(() if run.budget.unit == "steps" else ("trainer.max_steps",)))
    prefixes = tuple(f"{name}." for name in ignored)
    settings = {**run.source.base_settings, **run.overrides}
    return {name: value for name, value in settings.items() if not f"{name}.".startswith(prefixes)}


def _read_record(path: Path) -> dict[str, Any]:
    record = read_json(path, "record of a study's run")
    check_version(record, FORMAT_VERSION, str(path))
    if not all(isinstance(record.get(key), dict) for key in ("settings", "codec")):
        raise FzError(f"The record at {path} is damaged: it lacks the settings. Restore it from a copy.")
    return record


def _changes(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    def show(value: Any) -> str:
        return "not set" if value is None else repr(value)

    return [
        f"{name} was {show(stored.get(name))} and is now {show(wanted.get(name))}"
        for name in sorted({*stored, *wanted})
        if stored.get(name) != wanted.get(name)
    ]
