"""`fz check`."""

from fz.cli.fit import parse_run
from fz.terminal import note, printable

_DESCRIPTION = (
    "Tell in about a minute whether this machine will do for `fz fit` with the same options. It takes a few steps on "
    "all devices, saves and resumes, tests locks and free space, and estimates the run's time and memory. It leaves "
    "no files. The exit status is 0 if the machine will do."
)
_TOPIC_WIDTH = 12


def check(argv: list[str]) -> int:
    """Run `fz check`."""
    if not argv:
        note("No arguments given: running `fz check --config quickstart`.")
    settings = parse_run(argv or ["--config", "quickstart"], "fz check", _DESCRIPTION)

    from fz import ranks
    from fz.check.checking import check_machine
    from fz.machine.launching import reports_through_parent
    from fz.machine.quiet import quiet_job
    from fz.machine.signals import Stopped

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
