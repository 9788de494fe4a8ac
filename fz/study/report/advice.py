"""Word a study's decisions, with which its report opens."""

from dataclasses import dataclass

from fz.runtime.formatting import format_pct, listed
from fz.study.decision import Decision, cost_share, decide, settings_of, where_served
from fz.study.findings import Findings
from fz.study.report.prose import outlook, unit_of
from fz.study.report.tables import Table, cost_table
from fz.study.verdicts import BETTER, LEVEL, NO_VERDICT, WORSE, Comparison
from fz.train.settings import RunSettings


@dataclass(frozen=True)
class Advice:
    """A decision in words. `settings` train the choice, and are kept in the study's folder as `file_name`."""

    source: str
    file_name: str
    headline: str
    reason: str
    arm: str | None = None
    vocab_size: int | None = None
    costs: Table | None = None
    serving: str = ""
    settings: RunSettings | None = None


def advise(findings: Findings) -> list[Advice]:
    """Return the advice on each source. The first has `winner.yaml`, and the others files of their own."""
    advice = []
    for decision in decide(findings):
        source, chosen, where = decision.condition.source, decision.chosen, f"On {decision.condition.name},"
        name = "winner.yaml" if source == findings.study.conditions[0].source else f"winner-{source}.yaml"
        if chosen is None:
            obstacles = "; ".join(dict.fromkeys(own.obstacle for own in decision.comparisons))
            advice.append(
                Advice(source, name, f"{where} there is no decision yet.", f"No arm has a verdict: {obstacles}.")
            )
            continue
        size = round(chosen.mean("vocab_size") or 0) or None
        headline = f"{where} use {chosen.name}" + (f" with {size:,} entries." if size else ".")
        reason = " ".join(_why_better(decision) or _why_cheap(decision))
        if unjudged := [own.arm.name for own in decision.comparisons if own.verdict == NO_VERDICT]:
            reason += f" That leaves out {listed(unjudged)}, for want of a verdict."
        reason += " Some runs are missing, so this is provisional." * bool(findings.missing)
        costs = cost_table([decision.control, *(own.arm for own in decision.comparisons if own.arm.results)], chosen)
        serving = f"Its export runs {where_served(chosen.results[0].run)}."
        advice.append(Advice(source, name, headline, reason, chosen.name, size, costs, serving, settings_of(chosen)))
    return advice


def _change(comparison: Comparison) -> str:
    amounts = comparison.difference or 0, *(comparison.interval or ())
    change, low, high = (format_pct(comparison.in_pct(amount)) for amount in amounts)
    return f"{change} in {unit_of(comparison.measure)} ({low} to {high})"


def _why_better(decision: Decision) -> list[str]:
    better = [own for own in decision.comparisons if own.verdict == BETTER]
    reason = [f"It is better than {own.control.name}: {_change(own)}." for own in better if own.arm is decision.chosen]
    return reason + [f"Of the {len(better)} arms that are, it has the best mean."] * (len(better) > 1)


def _why_cheap(decision: Decision) -> list[str]:
    control = decision.control.name
    if all(own.verdict == WORSE for own in decision.comparisons):
        return [f"Each other arm is worse than {control}."]
    costs = [
        f"{own.arm.name} is cheaper, at {cost_share(own):.0%} of the FLOPs for a character, and scores {_change(own)}."
        for own in decision.cheaper
    ]
    if decision.cheaper and decision.cheaper[0].arm is not decision.chosen:
        costs.append("A saving counts only if the mean score is worse by no more than the margin.")
    return [
        f"No arm is shown to be better than {control}.",
        *(costs or ["None is cheaper either, unless it is shown to be worse."]),
        *(f"For {own.arm.name}: {outlook(own)}" for own in decision.comparisons if own.verdict == LEVEL),
    ]
