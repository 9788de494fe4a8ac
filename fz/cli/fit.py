"""`fz fit` and `fz check`."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from fz.cli.evaluate import print_sample, print_scores
from fz.cli.parser import PlainParser, flag_names, respelled
from fz.runtime.config_files import load_yaml, read_config
from fz.runtime.run_files import RunFiles
from fz.runtime.terminal import note, printable
from fz.train.config import config_text, declare_settings, read_run
from fz.train.precedence import Precedence
from fz.train.settings import SECTIONS, RunSettings

_DESCRIPTION = (
    "Stage a corpus, learn a tokenizer, train a model and evaluate it. The same command again resumes. "
    "--config takes a file or a shipped name (starter, quickstart, modern, gpu, paper/fineweb-edu, ...) and can be "
    "repeated; later settings win."
)
_CHECK_DESCRIPTION = (
    "Tell in about a minute whether this machine will do for `fz fit` with the same options. It takes a few steps on "
    "all devices, saves and resumes, tests locks and free space, and estimates the run's time and memory. It leaves "
    "no files. The exit status is 0 if the machine will do."
)
_TOPIC_WIDTH = 12
_TAKE_CONFIGS = tuple(f"--{name}" for name in ("config", *SECTIONS, "trainer"))


def fit(argv: list[str]) -> int:
    """Run `fz fit`."""
    if not argv:
        note("No arguments given: running `fz fit --config quickstart`.")
    settings = parse_run(argv or ["--config", "quickstart"], "fz fit", _DESCRIPTION)

    from fz.runtime import ranks
    from fz.runtime.launch import quiet_job, reports_through_parent
    from fz.runtime.signals import Stopped
    from fz.train.fit import complete_run

    with quiet_job():
        try:
            run = complete_run(settings)
        except Stopped as stop:
            return 128 + stop.number if stop.number and not (stop.wants_requeue or reports_through_parent()) else 0
        if ranks.rank() == 0:
            _print_result(run.evaluation, run.folder)
    return 0


def parse_run(argv: list[str], command: str, description: str) -> RunSettings:
    """Return the run that a command's arguments describe."""
    parser = PlainParser(prog=command, description=description, usage=f"{command} [options]")
    if {"-h", "--help"} & set(argv):
        declare_settings(parser, for_help=True)
        parser.parse_args(["--help"])
    declare_settings(parser)
    precedence = Precedence()
    return read_run(parser.parse_args(_with_configs_read(argv, precedence)), precedence)


def _with_configs_read(argv: list[str], precedence: Precedence) -> list[str]:
    arguments: list[str] = []
    for argument in respelled(argv):
        arguments += (
            argument.split("=", 1) if argument.startswith(tuple(f"{flag}=" for flag in _TAKE_CONFIGS)) else [argument]
        )
    flags: dict[str, Any] = {}
    for index, (flag, value) in enumerate(zip(arguments, [*arguments[1:], None], strict=True)):
        if flag in ("--config", "-c") and value is not None:
            precedence.add(flags)
            arguments[index + 1], flags = config_text(value, precedence), {}
        elif flag in _TAKE_CONFIGS and value is not None:  # a whole section, in a file or in braces
            with suppress(yaml.YAMLError):
                flags[flag[2:]] = read_config(Path(value)) if os.path.isfile(value) else load_yaml(value, flag)
        else:
            flags |= dict.fromkeys(flag_names([flag]))
    precedence.add(flags)
    return arguments


def _print_result(record: dict[str, Any], path: Path) -> None:
    print_scores(record)
    with suppress(OSError, ValueError, KeyError), RunFiles(path).generations.open("rb") as lines:
        first = json.loads(lines.readline())
        print_sample(first["prompt"], first["text"])
    print(printable(f"\nRun folder: {path}"))


def check(argv: list[str]) -> int:
    """Run `fz check`."""
    if not argv:
        note("No arguments given: running `fz check --config quickstart`.")
    settings = parse_run(argv or ["--config", "quickstart"], "fz check", _CHECK_DESCRIPTION)

    from fz.runtime import ranks
    from fz.runtime.launch import quiet_job, reports_through_parent
    from fz.runtime.signals import Stopped
    from fz.train.check import check_machine

    with quiet_job():
        try:
            check_machine(settings, _print_finding)
        except Stopped as stop:
            return 0 if reports_through_parent() else 128 + stop.number
        if ranks.rank() == 0:
            print("\nThis machine will do.")
    return 0


def _print_finding(topic: str, finding: str) -> None:
    indented = printable(finding).replace("\n", "\n" + " " * _TOPIC_WIDTH)
    print(f"{topic:<{_TOPIC_WIDTH}}{indented}", flush=True)
