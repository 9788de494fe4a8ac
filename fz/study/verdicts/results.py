"""Read what the runs of a study left in their folders."""

import csv
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from fz.errors import FzError
from fz.storage import check_version, read_json
from fz.study.plan.study import StudyRun
from fz.study.running.records import run_state
from fz.study.verdicts.measures import GENERATION, GENERATION_BY_CONSTRAINT, LIKELIHOOD, PRIMARY, SIZES, TRAINING

NUM_SAMPLES = 4
_EVALUATION_VERSION = 1
_DIGESTS = {"text_digest": "validation text", "prompts_digest": "prompts"}


class CurvePoint(NamedTuple):
    """One validation during training."""

    chars_seen: float
    seconds: float
    bits_per_byte: float


class Sample(NamedTuple):
    """One generation."""

    prompt: str
    text: str
    stop_reason: str


@dataclass(frozen=True)
class Result:
    """What is known of one run. Only a run whose `state` is `finished` has values."""

    run: StudyRun
    state: str
    reason: str = ""
    values: Mapping[str, float] = field(default_factory=dict)
    digests: Mapping[str, str] = field(default_factory=dict)
    curve: tuple[CurvePoint, ...] = ()
    constraint: str = ""
    samples: tuple[Sample, ...] = ()


def read_result(run: StudyRun) -> Result:
    """Return the result of `run`. One that cannot be read is `damaged`, and does not hide the others."""
    state, reason = run_state(run)
    if state != "finished":
        return Result(run, state, reason)
    try:
        return _read_finished(run)
    except FzError as error:
        return Result(run, "damaged", str(error))


def scoring_mismatch(results: list[Result]) -> str | None:
    """Return which of one source's runs were scored on other text or prompts than the rest, if any were."""
    for key, what in _DIGESTS.items():
        groups: dict[str, list[str]] = {}
        for result in results:
            if key in result.digests:
                groups.setdefault(result.digests[key], []).append(result.run.name)
        if len(groups) > 1:
            usual, *others = sorted(groups.values(), key=len, reverse=True)
            odd = ", ".join(name for group in others for name in group)
            return f"{odd} did not have the same {what} as {usual[0]}"
    return None


def _read_finished(run: StudyRun) -> Result:
    evaluation = _read_evaluation(run.folder / "evaluation.json")
    keys = {key: key for key in (*SIZES, *(measure.key for measure in LIKELIHOOD))}
    values = _numbers(evaluation, keys) | _numbers(evaluation.get("training"), {key: key for key in TRAINING})
    if PRIMARY.key not in values:
        raise FzError(f"The evaluation in {run.folder} has no finite {PRIMARY.key}. Check its training loss.")
    for constraint, measures in GENERATION_BY_CONSTRAINT.items():
        keys = {stored.key: measure.key for stored, measure in zip(GENERATION, measures, strict=True)}
        path = run.folder / "evaluations" / f"constraint-{constraint}" / "evaluation.json"
        if evaluation.get("constraint") == constraint:
            values |= _numbers(evaluation, keys)
        elif path.is_file():
            values |= _numbers(_read_evaluation(path), keys)
    return Result(
        run,
        "finished",
        values=values,
        digests={key: str(evaluation[key]) for key in _DIGESTS if evaluation.get(key)},
        curve=_read_curve(run.folder / "metrics.csv"),
        constraint=str(evaluation.get("constraint")),
        samples=_read_samples(run.folder / "generations.jsonl"),
    )


def _read_evaluation(path: Path) -> dict[str, Any]:
    evaluation = read_json(path, "evaluation")
    check_version(evaluation, _EVALUATION_VERSION, str(path))
    return evaluation


def _numbers(stored: Any, keys: Mapping[str, str]) -> dict[str, float]:
    """Return the finite numbers under `keys` in `stored`, each under the name that `keys` maps it to."""
    stored = stored if isinstance(stored, dict) else {}
    return {
        name: stored[key]
        for key, name in keys.items()
        if isinstance(stored.get(key), int | float) and math.isfinite(stored[key])
    }


def _read_curve(path: Path) -> tuple[CurvePoint, ...]:
    if not path.is_file():
        return ()
    columns = ("train/chars_seen", "train/seconds", "val/bits_per_byte")
    try:
        with path.open(newline="", encoding="utf-8") as file:
            rows = [[row.get(column) or "" for column in columns] for row in csv.DictReader(file)]
        points = [CurvePoint(*map(float, row)) for row in rows if all(row)]
    except (OSError, ValueError, csv.Error) as error:
        raise FzError(f"Cannot read {path} ({error}). Restore it from a copy, or delete it.") from error
    return tuple(point for point in points if all(map(math.isfinite, point)))


def _read_samples(path: Path) -> tuple[Sample, ...]:
    if not path.is_file():
        return ()
    try:
        with path.open("rb") as file:
            lines = [json.loads(line) for line in islice(file, NUM_SAMPLES)]
        return tuple(Sample(*(str(line[key]) for key in Sample._fields)) for line in lines)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise FzError(f"Cannot read {path} ({error!r}). Restore it from a copy, or delete it.") from error
