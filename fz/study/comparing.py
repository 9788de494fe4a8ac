"""`fz.compare`: train what a study still lacks, and report on it."""

import os
import signal
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from fz.errors import FzError
from fz.study.options import StudyOptions
from fz.study.plan.preflight import check_trainable
from fz.study.plan.study import Study
from fz.study.report.answer import answer
from fz.study.report.data_files import verdict_entries
from fz.study.report.evidence import evidence, headline
from fz.study.report.pages import write_report
from fz.study.running.records import check_unchanged, run_state
from fz.study.running.rescoring import rescore
from fz.study.running.runner import train
from fz.study.running.tuning import MAX_EXTENSIONS
from fz.study.verdicts.findings import gather
from fz.terminal import note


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
        summary: The verdicts in words.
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


def compare(config: str | os.PathLike[str], **options: Any) -> StudyResult:
    """Run or resume the study in the file, or the shipped study, `config`. `options` are the flags of `fz compare`.

    A mistake raises `FzError`. A run that fails does not stop the others, and is named in the result's `failures`.
    """
    chosen = StudyOptions.from_keywords(options)
    study = chosen.study(config)
    if chosen.report_only or chosen.rescore:
        if not study.folder.is_dir():
            raise FzError(f"There is no study in {study.folder}. Give its --run_dir, or run it first.")
        if chosen.rescore:
            rescore(study)
        return _report(study)

    runs = study.runs if chosen.index is None else [study.task_at(chosen.index)]
    check_unchanged(study)
    check_trainable(study)
    if chosen.dry_run:
        note(_scope(study))
        return StudyResult(study.folder, [run for run in _listing(study) if chosen.index in (None, run.task)])

    outcome = train(study, runs)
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


def _scope(study: Study) -> str:
    budgets = " or ".join(dict.fromkeys(str(contest.budget) for contest in study.contests))
    scope = f"{len(study.tasks)} runs of {budgets} each, in {study.folder}"
    if num_tuned := sum(bool(run.contest.rates) for run in study.first_runs):
        scope += f". Tuning adds up to {MAX_EXTENSIONS * num_tuned} more, which have no index."
    return scope


def _listing(study: Study) -> list[ListedRun]:
    return [ListedRun(run.name, index, run_state(run)[0]) for index, run in enumerate(study.tasks)]


def _report(study: Study) -> StudyResult:
    findings = gather(study)
    write_report(findings)
    for result in findings.missing:
        note(f"Missing: {result.run.name} ({result.state})")
    for warning in findings.warnings:
        note(f"WARNING: {warning}")
    details = [" ".join([headline(c), *evidence(findings, c)]) for c in findings.primary]
    summary = "\n\n".join([answer(findings), *details])
    return StudyResult(study.folder, _listing(study), verdict_entries(findings), summary, study.folder / "report.html")
