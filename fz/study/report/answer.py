"""Say what a study found in two or three plain sentences."""

from collections.abc import Sequence

from fz.study.report.wording import listed
from fz.study.verdicts.comparison import BETTER, EQUIVALENT, LEVEL, NO_VERDICT, WORSE, Comparison
from fz.study.verdicts.findings import Findings

_ORDER = (BETTER, WORSE, EQUIVALENT, LEVEL, NO_VERDICT)


def answer(findings: Findings) -> str:
    """Return the verdicts against the control, those of any further comparisons, and what they rest on."""
    study = findings.study
    if all(comparison.verdict == NO_VERDICT for comparison in findings.primary):
        obstacles = list(dict.fromkeys(comparison.obstacle for comparison in findings.primary))
        return f"This study gives no verdict: {'; '.join(obstacles) or 'it has nothing to compare'}."
    usual = [comparison for comparison in findings.primary if comparison.control.name == study.control]
    further = [comparison for comparison in findings.primary if comparison.control.name != study.control]
    where = f"On {study.contests[0].name}, against" if len(study.contests) == 1 else "Against"
    sentences = [f"{where} {_against(usual)}."]
    if further:
        controls = dict.fromkeys(comparison.control.name for comparison in further)
        clauses = [_against([c for c in further if c.control.name == control]) for control in controls]
        sentences.append(f"Against {'; against '.join(clauses)}.")
    return " ".join([*sentences, _conditions(findings)])


def _against(comparisons: Sequence[Comparison]) -> str:
    """Return `CONTROL, ARM is ... and ARM is ...` for comparisons with one control, the best arm first."""
    by_arm: dict[str, list[Comparison]] = {}
    for comparison in sorted(comparisons, key=lambda c: (_ORDER.index(c.verdict), c.difference or 0)):
        by_arm.setdefault(comparison.arm.name, []).append(comparison)
    by_outcome: dict[str, list[str]] = {}
    for arm, own in by_arm.items():
        by_outcome.setdefault(_fares(own), []).append(arm)
    clauses = [f"{listed(arms)} {_fares(by_arm[arms[0]], plural=len(arms) > 1)}" for arms in by_outcome.values()]
    control = comparisons[0].control.name
    if len(clauses) == len(comparisons):  # each has one arm and one contest, so commas cannot be misread
        return f"{control}, {listed(clauses)}"
    return f"{control}: {'; '.join(clauses)}"


def _fares(comparisons: Sequence[Comparison], *, plural: bool = False) -> str:
    """Return how one arm fares in its contests, in the `plural` if others fare alike."""
    be, get = ("are", "get") if plural else ("is", "gets")
    clauses = []
    for verdict in _ORDER:
        alike = [comparison for comparison in comparisons if comparison.verdict == verdict]
        if not alike:
            continue
        clause = f"{get} no verdict" if verdict == NO_VERDICT else f"{be} {verdict}"
        if verdict in (BETTER, WORSE):
            sizes = sorted(abs(comparison.in_pct(comparison.difference or 0)) for comparison in alike)
            clause += " by " + " to ".join(dict.fromkeys(f"{size:.1f}%" for size in (sizes[0], sizes[-1])))
        if len(alike) < len(comparisons):
            clause += f" on {listed([comparison.contest.name for comparison in alike])}"
        elif len(alike) > 1:
            clause += " throughout"
        clauses.append(clause)
    return listed(clauses)


def _conditions(findings: Findings) -> str:
    study = findings.study
    budgets = " or ".join(dict.fromkeys(str(contest.budget) for contest in study.contests))
    basis = f"That is in bits per byte, after {budgets} a run, with {len(study.seeds)} seeds"
    if findings.missing:
        basis += " of which some are missing"
    untuned = [contest.name for contest in study.contests if not contest.rates]
    if not untuned:
        return f"{basis} and each arm at its own tuned learning rate."
    where = "" if len(untuned) == len(study.contests) else f" on {listed(untuned)}"
    return f"{basis}, and it is untuned{where}: another learning rate could change the answer."
