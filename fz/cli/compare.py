"""`fz compare`: train codecs side by side and report which is better."""

from pathlib import Path
from typing import Any

import yaml

from fz.cli.parser import Parser
from fz.errors import FzError
from fz.study.definition import load_study
from fz.study.plan import BUDGETS, Study, StudyBudget
from fz.study.records import check_unchanged, run_state
from fz.study.runner import train
from fz.terminal import note, print_table, printable


def compare(argv: list[str]) -> int | None:
    """Train every codec on every source with every seed, and report how each differs from baseline."""
    arguments = _parser().parse_args(argv)
    if arguments.report_only and (arguments.dry_run or arguments.index is not None):
        raise FzError("--report_only trains nothing and covers all runs. Leave out --dry_run and --index.")
    study = _study(arguments)
    if arguments.report_only:
        if not study.folder.is_dir():
            raise FzError(f"There is no study in {study.folder}. Give its --run_dir, or run it first.")
        _report(study)
        return None

    runs = study.runs if arguments.index is None else [study.run_at(arguments.index)]
    check_unchanged(study)
    pending = [run for run in runs if not run.finished]
    if pending and arguments.index is None:  # a single run finds the same mistakes just as soon
        from fz.study.preflight import check_settings  # loads torch, which takes seconds

        check_settings(pending)
    if arguments.dry_run:
        rows = [[r.name, str(i), run_state(r)[0]] for i, r in enumerate(study.runs) if r in runs]
        print_table(["run", "index", "state"], rows)
        note(f"{len(study.runs)} runs of {study.budget} each, in {study.folder}")
        return None

    outcome = train(study, runs)
    if outcome.stop_status is not None:
        note("The study stopped early. The same command resumes it; add --report_only to see it so far.")
    elif arguments.index is None or all(run.finished for run in study.runs):
        _report(study)
    for name, reason in outcome.failures.items():
        note(f"fz: {name} failed: {reason}")
    return outcome.stop_status or int(bool(outcome.failures))


def _parser() -> Parser:
    parser = Parser("compare", compare.__doc__)
    add = parser.add_argument
    add("--config", required=True, help="A study file, or one of smoke, laptop, ablation and paper.")
    add("--run_dir", help="Where the runs and the report go; runs/STUDY unless given.")
    add("--dry_run", action="store_true", help="List the runs with their index and state, and train nothing.")
    add("--index", type=int, help="Train only this run, counted from 0, as a task of a job array.")
    add("--report_only", action="store_true", help="Write the report from the runs that exist.")
    add("--sources", nargs="+", help="Sources in place of the file's, separated by spaces or commas.")
    add("--codecs", nargs="+", help="Presets, or codecs that the file names, in place of the file's.")
    add("--seeds", nargs="+", help="Seeds in place of the file's.")
    for unit, (_, words) in BUDGETS.items():
        kind = float if unit == "seconds" else int
        add(f"--budget.{unit}", type=kind, help=f"Give each run this many {words} instead.")
    add("--set", nargs="+", metavar="NAME=VALUE", action="extend", help="Settings of fz fit for every run.")
    return parser


def _study(arguments: Any) -> Study:
    amounts = {unit: arguments[f"budget.{unit}"] for unit in BUDGETS}
    budgets = [StudyBudget(unit, amount) for unit, amount in amounts.items() if amount is not None]
    if len(budgets) > 1:
        raise FzError("A study has one budget. Give only one of --budget.steps, .chars and .seconds.")
    seeds: list[Any] | None = _split(arguments.seeds)
    return load_study(
        arguments.config,
        Path(arguments.run_dir).expanduser() if arguments.run_dir else None,
        sources=_split(arguments.sources),
        codecs=_split(arguments.codecs),
        seeds=seeds and [int(seed) if seed.isdecimal() else seed for seed in seeds],
        budget=budgets[0] if budgets else None,
        settings=dict(map(_setting, arguments["set"] or ())),
    )


def _split(values: list[str] | None) -> list[str] | None:
    """Return the entries of a list that may use commas. The name of an existing file stays whole."""
    if values is None:
        return None
    return [part for value in values for part in ([value] if Path(value).exists() else value.split(","))]


def _setting(assignment: str) -> tuple[str, Any]:
    name, equals, value = assignment.partition("=")
    try:
        if name and equals:
            return name, yaml.safe_load(value)
    except yaml.YAMLError:
        return name, value
    raise FzError(f"--set takes NAME=VALUE, as in --set model.size=tiny, not {assignment!r}.")


def _report(study: Study) -> None:
    # SciPy and Matplotlib take a second to load, which --help, a dry run and array tasks can spare.
    from fz.study.findings import evidence, gather, headline
    from fz.study.report.pages import write_report

    findings = gather(study)
    write_report(findings)
    for result in findings.missing:
        note(f"Missing: {result.run.name} ({result.state})")
    for warning in findings.warnings:
        note(f"WARNING: {warning}")
    for comparison in findings.primary:
        print(printable(f"{headline(comparison)} {evidence(comparison)}".strip()))
    print(printable(f"Report: {study.folder / 'report.html'}"))
