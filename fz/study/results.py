"""Read what the runs of a study left in their folders. It needs neither a checkpoint nor the corpus."""

import csv
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fz.errors import FzError
from fz.eval.breakdown import KINDS
from fz.eval.results import Figure, stored_figures
from fz.eval.tasks.generation import GenerationTask
from fz.eval.tasks.likelihood import BITS_PER_BYTE, VARIANTS, LikelihoodTask
from fz.migrate import current_evaluation
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import read_json
from fz.study.plan import LEARNING_RATE, StudyRun
from fz.study.records import read_record, run_state

UNCONSTRAINED = "unconstrained_"
NUM_SAMPLES = 4


PRIMARY = BITS_PER_BYTE
LIKELIHOOD = tuple(figure for figure in LikelihoodTask.figures if figure.key != "chars_per_token")
GENERATION = GenerationTask.figures
GENERATION_BY_CONSTRAINT = {
    constraint: tuple(replace(measure, key=prefix + measure.key) for measure in GENERATION)
    for constraint, prefix in (("grammar", ""), ("none", UNCONSTRAINED))
}
OF_GENERATION = (*GENERATION_BY_CONSTRAINT["grammar"], *GENERATION_BY_CONSTRAINT["none"])

# Facts about a run that are not scores: from the top of `evaluation.json`, and from its `training`.
SIZES = (
    "vocab_size",
    "parameters",
    "chars_per_token",
    "num_documents",
    "num_chars",
    "left_out_pct",
    "num_prompts",
    "passes",
    "generated_chars_per_second",
)
TRAINING = ("steps", "chars_seen", "tokens_seen", "flops", "seconds")
# Each kind of text's part of the bits per byte, which add up to them, and its share of the bytes.
BREAKDOWN = tuple(f"{kind}_{figure}" for kind in KINDS for figure in ("part", "share"))
ROBUSTNESS = tuple(f"{variant}_{figure}" for variant in VARIANTS for figure in ("bits_per_byte", "bits_ratio"))
ADAPTATION = (
    "before_bits_per_byte",
    "before_chars_per_token",
    "retention_bits_per_byte",
    "retention_bits_per_byte_before",
)


class CurvePoint(NamedTuple):
    """One validation during training."""

    step: float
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
    """What is known of one run. Only a run whose `state` is `finished` has more than its `reason`.

    `evaluation` is the stored one. `losses` are the nats on each scored document, and `length_independent` the keys
    of `values` that are of generation and blind to the length of tokens. `items` has each item's value for each
    figure of a task, in that figure's unit, and under `TASK/cluster` its cluster. `order` and `flaw` are those of its
    record.
    """

    run: StudyRun
    state: str
    reason: str = ""
    values: Mapping[str, float] = field(default_factory=dict)
    evaluation: Mapping[str, Any] = field(default_factory=dict)
    losses: Mapping[str, float] = field(default_factory=dict)
    length_independent: frozenset[str] = frozenset()
    order: str = ""
    flaw: str | None = None
    curve: tuple[CurvePoint, ...] = ()
    samples: tuple[Sample, ...] = ()
    task_figures: tuple[Figure, ...] = ()
    items: Mapping[str, np.ndarray] = field(default_factory=dict)


def read_result(run: StudyRun) -> Result:
    """Return the result of `run`. One that cannot be read is `damaged`, and does not hide the others."""
    state, reason = run_state(run)
    if state != "finished":
        return Result(run, state, reason)
    try:
        return _read_finished(run)
    except FzError as error:
        return Result(run, "damaged", str(error))


def task_figures(results: Iterable[Result]) -> list[Figure]:
    """Return the figures that any of `results` has from further tasks. Each key is `TASK/FIGURE`."""
    return list(dict.fromkeys(figure for result in results for figure in result.task_figures))


def _read_finished(run: StudyRun) -> Result:
    files = RunFiles(run.folder)
    evaluation = _read_evaluation(files.evaluation)
    values = _numbers(evaluation, [*SIZES, *(measure.key for measure in LIKELIHOOD)])
    if not values.get(PRIMARY.key, 0) > 0:
        raise FzError(f"The evaluation in {run.folder} has no finite {PRIMARY.key}. Check its training loss.")
    record = read_record(run.beside(".json"))
    values |= _numbers(evaluation.get("training"), TRAINING) | _parts(evaluation)
    values["learning_rate"] = record.settings[LEARNING_RATE]
    generation, length_independent = _read_generation(run.folder, evaluation)
    of_tasks = _read_tasks(files.evaluation, evaluation)
    return Result(
        run,
        "finished",
        values=values | generation | {figure.key: value for figure, value in of_tasks.items()},
        task_figures=tuple(of_tasks),
        items=_read_items(files.items, of_tasks),
        evaluation=evaluation,
        losses=_read_losses(files.spans, values[PRIMARY.key]),
        length_independent=length_independent,
        order=record.order,
        flaw=record.flaw,
        curve=_read_curve(files.metrics),
        samples=_read_samples(files.generations),
    )


def _read_evaluation(path: Path) -> dict[str, Any]:
    return current_evaluation(read_json(path, "evaluation"), str(path))


def _read_generation(folder: Path, main: dict[str, Any]) -> tuple[dict[str, float], frozenset[str]]:
    """Return the figures under both constraints, and the keys of those that are blind to the length of tokens."""
    values: dict[str, float] = {}
    length_independent = set()
    for constraint, measures in GENERATION_BY_CONSTRAINT.items():
        path = RunFiles(folder).under_constraint(constraint).evaluation
        evaluation = main if main.get("constraint") == constraint else _read_evaluation(path) if path.is_file() else {}
        columns = {stored.key: measure.key for stored, measure in zip(GENERATION, measures, strict=True)}
        values |= {columns[key]: value for key, value in _numbers(evaluation, list(columns)).items()}
        length_independent |= {columns[key] for key in columns if key in (evaluation.get("length_independent") or ())}
    return values, frozenset(length_independent)


def _read_tasks(path: Path, evaluation: dict[str, Any]) -> dict[Figure, float]:
    with _reading(path):
        return {
            replace(figure, key=f"{name}/{figure.key}", label=f"{name}: {figure.label}"): float(scores[figure.key])
            for name, scores in evaluation.get("tasks", {}).items()
            for figure in stored_figures(scores)
        }


def _read_items(path: Path, means: Mapping[Figure, float]) -> dict[str, np.ndarray]:
    if not means or not path.is_file():
        return {}
    values: dict[str, list[float]] = defaultdict(list)
    with _reading(path), path.open("rb") as file:
        for row in map(json.loads, file):
            for key, value in row.items():
                values[f"{row['task']}/{key}"].append(value)
        items = {figure.key: np.array(values[figure.key], float) * (100 if figure.is_share else 1) for figure in means}
    for figure, mean in means.items():
        if not len(own := items[figure.key]) or not math.isclose(own.mean(), mean, rel_tol=1e-6, abs_tol=1e-9):
            raise FzError(
                f"{path} does not add up to the run's {figure.key}. Restore it from a copy, or use --rescore."
            )
    return items | {key: np.array(own) for key, own in values.items() if key.endswith("/cluster")}


def _parts(evaluation: dict[str, Any]) -> dict[str, float]:
    """Return the figures on kinds of text, on changed text, and on the model before training."""
    values: dict[str, float] = {}
    num_bytes = _numbers(evaluation, ["num_bytes"]).get("num_bytes")
    for kind in KINDS:
        part = _numbers(_within(evaluation, "breakdown", kind), ["bits", "num_bytes"])
        if len(part) == 2 and num_bytes:
            values |= {f"{kind}_part": part["bits"] / num_bytes, f"{kind}_share": part["num_bytes"] / num_bytes}
    for group, _, key in (name.partition("_") for name in ADAPTATION):
        values |= {f"{group}_{key}": value for value in _numbers(evaluation.get(group), [key]).values()}
    for variant in VARIANTS:
        scores = _numbers(_within(evaluation, "robustness", variant), ["bits_per_byte", "bits_ratio"])
        values |= {f"{variant}_{key}": value for key, value in scores.items()}
    return values


def _within(evaluation: dict[str, Any], group: str, key: str) -> Any:
    return evaluation[group].get(key) if isinstance(evaluation.get(group), dict) else None


def _numbers(stored: Any, keys: list[str] | tuple[str, ...]) -> dict[str, float]:
    """Return the finite numbers under `keys` in `stored`."""
    stored = stored if isinstance(stored, dict) else {}
    return {key: stored[key] for key in keys if isinstance(stored.get(key), int | float) and math.isfinite(stored[key])}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise FzError(f"Cannot read {path} ({error!r}). Restore it from a copy, or delete it.") from error


def _read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _read_losses(path: Path, bits_per_byte: float) -> dict[str, float]:
    if not path.is_file():
        return {}
    losses: dict[str, float] = defaultdict(float)
    num_bytes = 0
    with _reading(path):
        for row in _read_rows(path):
            losses[row["cluster"]] += float(row["nll_nats"])
            num_bytes += int(row["bytes"])
    if not losses or not math.isclose(sum(losses.values()), bits_per_byte * num_bytes * math.log(2), rel_tol=1e-6):
        raise FzError(f"{path} does not add up to the run's score. Restore it from a copy, or use --rescore.")
    return dict(losses)


def _read_curve(path: Path) -> tuple[CurvePoint, ...]:
    if not path.is_file():
        return ()
    columns = ("step", "train/chars_seen", "train/seconds", "val/bits_per_byte")
    with _reading(path):
        rows = [[row.get(column) or "" for column in columns] for row in _read_rows(path)]
        points = [CurvePoint(*map(float, row)) for row in rows if all(row)]
    return tuple(point for point in points if all(map(math.isfinite, point)))


def _read_samples(path: Path) -> tuple[Sample, ...]:
    if not path.is_file():
        return ()
    with _reading(path), path.open("rb") as file:
        lines = [json.loads(line) for line in islice(file, NUM_SAMPLES)]
        return tuple(Sample(*(str(line[key]) for key in Sample._fields)) for line in lines)
