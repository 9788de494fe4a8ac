"""`fz.compare`: train what a study still lacks, and report on it."""

import math
import os
import shlex
import signal
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fz.errors import FzError
from fz.runtime.terminal import note
from fz.study.config import check_trainable
from fz.study.cost import expected_time, later_trials
from fz.study.definition import load_study, store_definition, stored_plan
from fz.study.findings import gather
from fz.study.hours import Plan, make_plan, plan_basis, plan_sentence
from fz.study.plan import Study, StudyBudget
from fz.study.records import check_same_order, check_unchanged, run_state
from fz.study.report.data_files import decision_entries, verdict_entries
from fz.study.report.pages import write_report
from fz.study.report.prose import answer, evidence, headline
from fz.study.runner import all_devices, planning, rescore, train
from fz.study.tuning import MAX_EXTENSIONS


class ListedRun(NamedTuple):
    """A run's path within the study's folder, its index in a job array, and how far it is."""

    name: str
    task: int
    state: str


@dataclass(frozen=True)
class StudyResult:
    """What `compare` found.

    Attributes:
        folder: Holds the runs and the report.
        runs: Each run with its state.
        verdicts: The entries of `verdicts.json`. Empty if no report was written.
        decision: Its `decision`: for each source's name, the `arm` to use, its `vocab_size` and the `reason`.
        summary: The verdicts and the decisions in words.
        report: The path of `report.html`, if it was written.
        failures: Why each run that failed did so, by its name.
        stop_status: If a signal or a time limit cut the study short, the exit status that a command would give.
    """

    folder: Path
    runs: list[ListedRun]
    verdicts: list[dict[str, Any]] = field(default_factory=list)
    summary: str = ""
    report: Path | None = None
    failures: dict[str, str] = field(default_factory=dict)
    stop_status: int | None = None
    decision: dict[str, dict[str, Any]] = field(default_factory=dict)


def compare(config: str | os.PathLike[str] | None = None, **options: Any) -> StudyResult:
    """Run or resume the study in the file, or the shipped study, `config`. `options` are the flags of `fz compare`.

    Without `config`, the study is the one that `run_dir` holds.
    A mistake raises `FzError`. A run that fails does not stop the others, and is named in the result's `failures`.
    """
    from fz.runtime.signals import Stopped

    chosen = StudyOptions.from_keywords(options)
    study = chosen.study(config)
    try:
        return _work_on(_planned(chosen, config, study, chosen.hours) if chosen.hours else study, chosen)
    except Stopped as stop:  # the steps that time this machine run in this process
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        note(f"{signal.Signals(stop.number).name} stopped the estimate of the time.")
        return StudyResult(study.folder, _listing(study), stop_status=128 + stop.number)


def _work_on(study: Study, chosen: "StudyOptions") -> StudyResult:
    if chosen.report_only or chosen.rescore:
        if not study.folder.is_dir():
            raise FzError(f"There is no study in {study.folder}. Give its --run_dir, or run it first.")
        if chosen.rescore:
            rescore(study)
        return _report(study)

    plan = study.definition.get("plan")
    devices = chosen.devices or (min(plan["devices"], all_devices(study)) if plan else 1)
    runs = study.runs if chosen.index is None else [study.task_at(chosen.index)]
    check_unchanged(study)
    check_same_order(study)
    check_trainable(study)
    if chosen.hours:
        note(plan_sentence(study, devices))
    if chosen.dry_run:
        note(_scope(study))
        if chosen.index is None and not chosen.hours and (estimate := expected_time(study, devices)):
            note(estimate)
        listed = [run for run in _listing(study) if chosen.index in (None, run.task)]
        return StudyResult(study.folder, listed)

    outcome = train(study, runs, devices)
    result = StudyResult(study.folder, _listing(study))
    if outcome.stop_status is not None:
        note("The study stopped early. The same command resumes it; add --report_only to see it so far.")
    elif chosen.index is None or all(run.finished for run in study.runs):
        result = _report(study)
    for name, reason in outcome.failures.items():
        note(f"fz: {name} failed: {reason}")
    if outcome.stop_status == 128 + signal.SIGINT:  # the run has saved, and now the caller stops too
        raise KeyboardInterrupt
    return replace(result, failures=outcome.failures, stop_status=outcome.stop_status)


def _planned(chosen: "StudyOptions", config: str | os.PathLike[str] | None, study: Study, hours: float) -> Study:
    """Return the study under the plan that its folder holds, or else under a new one, which is then stored."""
    load, only_reads = partial(chosen.study, config), chosen.report_only or chosen.rescore
    with nullcontext() if chosen.dry_run or only_reads else planning(study.folder):
        plan = stored_plan(study.folder) or {}
        others = [name for name, value in plan_basis(study, hours).items() if plan.get(name) != value]
        if not others:
            return load(plan) if config else study
        if any(study.folder.glob("*/*/*.json")):
            how = f"with a plan for other {others[0]}" if plan else "without --hours"
            raise FzError(f"The study in {study.folder} began {how}. Give --run_dir alone to go on, or another one.")
        if only_reads:
            return study
        if chosen.index is not None:
            raise FzError(
                "--hours plans for one machine, and not for a job array. Leave out --index, or give a budget."
            )
        check_trainable(study)
        note("Timing this machine.")
        study = load(make_plan(load, hours, chosen.devices or all_devices(study), may_add_seeds=chosen.seeds is None))
        if not chosen.dry_run:
            store_definition(study)
    return study


def _scope(study: Study) -> str:
    budgets = " or ".join(dict.fromkeys(str(condition.budget) for condition in study.conditions))
    scope = f"{len(study.tasks)} runs of {budgets} each, in {study.folder}"
    if tuned := [run for run in study.first_runs if run.is_tuned]:
        most = sum(MAX_EXTENSIONS * (bool(run.sizes) + bool(run.condition.rates)) + later_trials(run) for run in tuned)
        scope += f". Tuning adds up to {most} more, which have no index."
    return scope


def _listing(study: Study) -> list[ListedRun]:
    return [ListedRun(run.name, index, run_state(run)[0]) for index, run in enumerate(study.tasks)]


def _report(study: Study) -> StudyResult:
    findings = gather(study)
    advice = write_report(findings)
    for result in findings.missing:
        note(f"Missing: {result.run.name} ({result.state})")
    for warning in findings.warnings:
        note(f"WARNING: {warning}")
    details = [" ".join([headline(c), *evidence(findings, c)]) for c in findings.primary]
    for own in advice:
        command = f"\nTo train it: fz fit --config {shlex.quote(str(study.folder / own.file_name))}"
        details.append(f"{own.headline} {own.reason} {own.serving}".rstrip() + command * bool(own.settings))
    summary, report = "\n\n".join([answer(findings), *details]), study.folder / "report.html"
    verdicts, decision = verdict_entries(findings), decision_entries(advice)
    return StudyResult(study.folder, _listing(study), verdicts, summary, report, decision=decision)


@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """The flags of `fz compare`. A list may also be text with commas, and `set` a mapping."""

    run_dir: str | os.PathLike[str] | None = None
    dry_run: bool = False
    index: int | None = None
    report_only: bool = False
    rescore: bool = False
    sources: Any = None
    codecs: Any = None
    seeds: Any = None
    control: str | None = None
    budget: Mapping[str, float | None] | None = None
    set: Any = None
    init_from: str | os.PathLike[str] | None = None
    tasks: Any = None
    num_fewshot: int | None = None
    limit: int | None = None
    devices: int | None = None
    hours: float | None = None

    def __post_init__(self) -> None:
        if self.report_only and (self.dry_run or self.index is not None):
            raise FzError("--report_only trains nothing and covers all runs. Leave out --dry_run and --index.")
        if self.rescore and (self.dry_run or self.index is not None):
            raise FzError("--rescore trains nothing and covers all runs. Leave out --dry_run and --index.")
        if self.index is not None and type(self.index) is not int:
            raise FzError(f"index must be a whole number, not {self.index!r}.")
        if self.devices is not None and (type(self.devices) is not int or self.devices < 1):
            raise FzError(f"devices must be a whole number from 1, not {self.devices!r}.")
        if self.hours is not None and not (type(self.hours) in (int, float) and 0 < self.hours < math.inf):
            raise FzError(f"hours must be a positive number, not {self.hours!r}.")
        if not isinstance(self.run_dir, str | os.PathLike | None):
            raise FzError(f"run_dir must be a path, not {self.run_dir!r}.")
        if not isinstance(self.budget, Mapping | None):
            raise FzError(f"budget must name its unit, as in budget={{'chars': 1_000_000}}, not {self.budget!r}.")
        if self.hours and any(amount is not None for amount in (self.budget or {}).values()):
            raise FzError("--hours chooses the budget of a run. Leave out one of them.")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "StudyOptions":
        """Return the options in `keywords`, where `budget.chars` may stand for `budget={"chars": ...}`."""
        amounts = {
            name.removeprefix("budget."): value for name, value in keywords.items() if name.startswith("budget.")
        }
        others = {name: value for name, value in keywords.items() if not name.startswith("budget.")}
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in others if name not in known]:
            raise FzError(
                f"Unknown option {unknown[0]!r}. Choose from: {', '.join(known)}. Settings of `fz fit` go under `set`."
            )
        if amounts and others.get("budget"):
            raise FzError("A study has one budget. Give either `budget` or one `budget.UNIT`.")
        if amounts:
            others["budget"] = amounts
        return cls(**others)

    def study(self, config: str | os.PathLike[str] | None, plan: Plan | None = None) -> Study:
        """Return the study in the file, or the shipped study, `config`, as these options change it."""
        if not isinstance(config, str | os.PathLike | None):
            raise FzError(f"A study is given by its file or its name, not by {config!r}.")
        amounts = {unit: amount for unit, amount in (self.budget or {}).items() if amount is not None}
        seeds = _listed(self.seeds)
        of_tasks = ("tasks", _listed(self.tasks or None)), ("num_fewshot", self.num_fewshot), ("limit", self.limit)
        return load_study(
            None if config is None else os.fspath(config),
            Path(self.run_dir).expanduser() if self.run_dir else None,
            sources=_listed(self.sources),
            codecs=_listed(self.codecs),
            seeds=seeds and [int(seed) if isinstance(seed, str) and seed.isdecimal() else seed for seed in seeds],
            control=self.control,
            plan=plan,
            budget=StudyBudget.parse(amounts) if amounts else None,
            settings={
                **(self._settings() or {}),
                **({"init_from": os.fspath(self.init_from)} if self.init_from else {}),
                **{f"evaluation.{key}": own for key, own in of_tasks if own is not None},
            },
        )

    def _settings(self) -> Mapping[str, Any] | None:
        if isinstance(self.set, Mapping | None):
            return self.set
        assignments = self.set if isinstance(self.set, list | tuple) else [self.set]
        return dict(_setting(str(assignment)) for assignment in assignments)


def _listed(given: Any) -> list[Any] | None:
    """Return the entries of a list that may use commas. The name of an existing file stays whole."""
    if given is None:
        return None
    entries: list[Any] = []
    for value in given if isinstance(given, list | tuple | range) else [given]:
        if isinstance(value, os.PathLike):
            entries.append(os.fspath(value))
        elif isinstance(value, str) and not os.path.exists(value):
            entries += value.split(",")
        else:
            entries.append(value)
    return entries


def _setting(assignment: str) -> tuple[str, Any]:
    name, equals, value = assignment.partition("=")
    if not name or not equals:
        raise FzError(f"--set takes NAME=VALUE, as in --set model.size=tiny, not {assignment!r}.")
    try:
        return name, yaml.safe_load(value)
    except yaml.YAMLError:
        return name, value
