"""Word a study's decisions, with which its report opens."""

from dataclasses import dataclass

from fz.runtime.formatting import format_pct
from fz.study.decision import Decision, decide, flops_per_char, settings_of, where_served
from fz.study.findings import Findings
from fz.study.report.prose import outlook, unit_of
from fz.study.report.tables import Table, cost_table
from fz.study.verdicts import BETTER, LEVEL, WORSE, Comparison, Side
from fz.train.settings import RunSettings

WINNER = "winner.yaml"


@dataclass(frozen=True)
class Advice:
    """A decision in words. `settings` train the choice, and are kept in the study's folder as `file_name`."""

    source: str
    headline: str
    reason: str
    arm: str | None = None
    vocab_size: int | None = None
    costs: Table | None = None
    serving: str = ""
    settings: RunSettings | None = None
    file_name: str = ""


def advise(findings: Findings) -> list[Advice]:
    """Return the advice on each source. The first that has a choice gets `winner.yaml`, and others their own files."""
    advice: list[Advice] = []
    for decision in decide(findings):
        source, chosen = decision.source, decision.chosen
        if chosen is None:
            obstacles = "; ".join(dict.fromkeys(own.obstacle for own in decision.comparisons))
            reason = f"No arm has a verdict: {obstacles}."
            advice.append(Advice(source, f"On {source}, there is no decision yet.", reason))
            continue
        size = round(chosen.mean("vocab_size") or 0) or None
        headline = f"On {source}, use {chosen.name}" + (f" with {size:,} entries." if size else ".")
        reason = _why_cheap(decision, decision.cheapest) if decision.cheapest else _why_better(decision)
        reason += " Some runs are missing, so this is provisional." * bool(findings.missing)
        costs = cost_table([decision.control, *(own.arm for own in decision.comparisons if own.arm.results)], chosen)
        serving = f"Its export runs {where_served(chosen.results[0].run.arm)}."
        name = f"winner-{source}.yaml" if any(own.settings for own in advice) else WINNER
        advice.append(Advice(source, headline, reason, chosen.name, size, costs, serving, settings_of(chosen), name))
    return advice


def _change(comparison: Comparison) -> str:
    amounts = comparison.difference or 0, *(comparison.interval or ())
    change, low, high = (format_pct(comparison.in_pct(amount)) for amount in amounts)
    return f"{change} in {unit_of(comparison.measure)} ({low} to {high})"


def _why_better(decision: Decision) -> str:
    better = [own for own in decision.comparisons if own.verdict == BETTER]
    best = next(own for own in better if own.arm is decision.chosen)
    others = f" Of the {len(better)} arms that are, it has the best mean." if better[1:] else ""
    return f"It is better than {decision.control.name}: {_change(best)}.{others}"


def _why_cheap(decision: Decision, cheapest: Side) -> str:
    control = decision.control
    if all(own.verdict == WORSE for own in decision.comparisons):
        return f"Each other arm is worse than {control.name}."
    sentences = [f"No arm is shown to be better than {control.name}."]
    if comparison := decision.comparison_of(cheapest):
        share = flops_per_char(cheapest) / flops_per_char(control)
        doubt = "" if cheapest is decision.chosen else f", but it scores {_change(comparison)}"
        sentences.append(f"{cheapest.name} is cheaper, at {share:.0%} of the FLOPs for a character{doubt}.")
    else:
        sentences.append(f"{control.name} is also no dearer than any that is not shown to be worse.")
    sentences += [f"For {own.arm.name}: {outlook(own)}" for own in decision.comparisons if own.verdict == LEVEL]
    return " ".join(sentences)
