"""Say what a study found in a few plain sentences, and then each verdict with what it rests on."""

from collections.abc import Sequence
from itertools import combinations

from fz.eval.results import Figure
from fz.runtime.formatting import format_flops, format_p, format_pct, listed
from fz.study.findings import Findings
from fz.study.plan import Condition
from fz.study.results import PRIMARY
from fz.study.scaling import UNCLEAR, Trend, compute_of
from fz.study.verdicts import (
    BETTER,
    EQUIVALENT,
    LEVEL,
    MOST_SEEDS,
    NO_VERDICT,
    WORSE,
    Comparison,
    is_limited_by_text,
    seeds_needed,
)

_ORDER = (BETTER, WORSE, EQUIVALENT, LEVEL, NO_VERDICT)


def unit_of(figure: Figure) -> str:
    """Return what a figure is called within a sentence."""
    task, _, label = figure.label.rpartition(": ")
    return label[0].lower() + label[1:] + f" on {task}" * bool(task)


def answer(findings: Findings) -> str:
    """Return the verdicts against the control, those of any further comparisons, and what they rest on."""
    study = findings.study
    if all(comparison.verdict == NO_VERDICT for comparison in findings.primary):
        obstacles = list(dict.fromkeys(comparison.obstacle for comparison in findings.primary))
        return f"This study gives no verdict: {'; '.join(obstacles) or 'it has nothing to compare'}."
    usual = [comparison for comparison in findings.primary if comparison.control.name == study.control]
    further = [comparison for comparison in findings.primary if comparison.control.name != study.control]
    where = f"On {study.conditions[0].name}, against" if len(study.conditions) == 1 else "Against"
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
    if len(clauses) == len(comparisons):  # each has one arm and one condition, so commas cannot be misread
        return f"{control}, {listed(clauses)}"
    return f"{control}: {'; '.join(clauses)}"


def _fares(comparisons: Sequence[Comparison], *, plural: bool = False) -> str:
    """Return how one arm fares in its conditions, in the `plural` if others fare alike."""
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
            clause += f" on {listed([comparison.condition.name for comparison in alike])}"
        elif len(alike) > 1:
            clause += " throughout"
        clauses.append(clause)
    return listed(clauses)


def _conditions(findings: Findings) -> str:
    study = findings.study
    budgets = " or ".join(dict.fromkeys(str(condition.budget) for condition in study.conditions))
    basis = f"That is in {unit_of(findings.figure)}, after {budgets} a run, with {len(study.seeds)} seeds"
    if findings.missing:
        basis += " of which some are missing"
    untuned = [condition.name for condition in study.conditions if not condition.rates]
    if not untuned:
        size = "size and " * all(condition.sizes for condition in study.conditions)
        return f"{basis} and each arm at its own tuned {size}learning rate."
    where = "" if len(untuned) == len(study.conditions) else f" on {listed(untuned)}"
    return f"{basis}, and it is untuned{where}: another learning rate could change the answer."


def headline(comparison: Comparison) -> str:
    """Return the verdict on one arm as a sentence."""
    opening, control = f"On {comparison.condition.name}, {comparison.arm.name}", comparison.control.name
    if comparison.verdict == NO_VERDICT:
        return f"{opening} gets no verdict against {control}: {comparison.obstacle}."
    if comparison.verdict == LEVEL:
        return f"{opening} is not distinguishable from {control} with these seeds."
    if comparison.verdict == EQUIVALENT:
        return f"{opening} is equivalent to {control}, to within {comparison.in_pct(comparison.margin):g}%."
    return f"{opening} is {comparison.verdict} than {control}."


def evidence(findings: Findings, comparison: Comparison) -> list[str]:
    """Return the sentences behind a verdict: none if an arm has no score."""
    if comparison.difference is None:
        return []
    sentences = [_scores(comparison, comparison.difference), _costs(comparison), _sizes(comparison)]
    sentences.append(_rates(comparison))
    if comparison.verdict != NO_VERDICT and comparison.measure is PRIMARY:
        sentences.append(_compute_needed(findings, comparison))
    if comparison.verdict == LEVEL:
        sentences.append(outlook(comparison))
    return [sentence for sentence in sentences if sentence]


def trend_sentence(trend: Trend) -> str:
    """Say whether a difference shrinks as compute grows."""
    first, last = trend.comparisons[0], trend.comparisons[-1]
    subject = f"the difference between {first.arm.name} and {first.control.name}"
    if trend.verdict == UNCLEAR:
        opening = f"On {first.condition.source}, these runs cannot tell whether {subject} shrinks with compute"
    else:
        opening = f"On {first.condition.source}, {subject} {trend.verdict} with compute"
    start, end = (
        f"{format_pct(c.in_pct(c.difference or 0))} at {format_flops(compute_of(c))} FLOPs" for c in (first, last)
    )
    return f"{opening}: from {start} to {end}, a shift of {trend.shift_pct:+.2f} ± {trend.half_width_pct:.2f} points."


def chance_sentences(findings: Findings) -> list[str]:
    """Say where a task's accuracy tells nothing."""
    return [
        f"On {condition.name}, all arms are at chance in {listed(tasks)}, so only the bits can tell them apart."
        for condition in findings.study.conditions
        if (tasks := findings.tasks_at_chance(condition))
    ]


def tuning_sentence(findings: Findings, condition: Condition) -> str:
    """Say whether the order of the arms depends on the learning rate, as far as one seed shows."""
    scores = {arm: tuning.rates.scores for arm, tuning in findings.tunings[condition.name].items()}
    swaps = []
    for arm, other in combinations(scores, 2):
        shared = [rate for rate in scores[arm] if scores[arm][rate] != scores[other].get(rate, scores[arm][rate])]
        if len({scores[arm][rate] < scores[other][rate] for rate in shared}) > 1:
            swaps.append(f"{arm} with {other}")
    if swaps:
        return f"In the trials, the order of the arms depends on the learning rate: it swaps {listed(swaps)}."
    return "In the trials, no two arms change places between the learning rates that both tried."


def _scores(comparison: Comparison, difference: float) -> str:
    arm, control = comparison.arm, comparison.control
    key, decimals = comparison.measure.key, comparison.measure.decimals
    text = f"{arm.mean(key):.{decimals}f} against {control.mean(key):.{decimals}f} {unit_of(comparison.measure)}: "
    text += format_pct(comparison.in_pct(difference))
    if not comparison.interval or not comparison.uncertainty:
        return f"{text}."
    low, high = (format_pct(comparison.in_pct(end)) for end in comparison.interval)
    p = format_p(comparison.corrected_p)
    items = arm.results[0].items.get(key)
    clusters = "groups" if comparison.condition.settings.data.group else "documents"
    basis = f"{len(arm.results[0].losses):,} {clusters}" if items is None else f"{len(items):,} items"
    covered = f" on {basis}" if comparison.uncertainty.text else ", text held fixed"
    return (
        f"{text}, 95% interval {low} to {high}, corrected p {p if p.startswith('<') else f'= {p}'}, "
        f"from {len(arm.results)} seeds against {len(control.results)}{covered}."
    )


def _costs(comparison: Comparison) -> str:
    def both(key: str, style: str, unit: str) -> str | None:
        own, other = comparison.arm.mean(key), comparison.control.mean(key)
        return None if own is None or other is None else f"{own:{style}} against {other:{style}} {unit}"

    compute = both("flops", ".2e", "FLOPs") or both("steps", ",.0f", "steps (FLOPs were not recorded)")
    costs = [cost for cost in (compute, both("chars_seen", ",.0f", "characters")) if cost]
    return f"A run took {', and '.join(costs)}." if costs else ""


def _sizes(comparison: Comparison) -> str:
    sizes, passes = (
        [side.mean(key) or 0 for side in (comparison.arm, comparison.control)] for key in ("vocab_size", "passes")
    )
    text = "The vocabularies had {:,.0f} and {:,.0f} entries".format(*sizes) if all(sizes) else ""
    if text and all(passes):
        text += ", and the arms made {:.2g} and {:.2g} passes over the text".format(*passes)
    return text and f"{text}."


def _rates(comparison: Comparison) -> str:
    own, other = comparison.arm.mean("learning_rate"), comparison.control.mean("learning_rate")
    if comparison.condition.rates:
        return f"The tuned learning rates were {own:g} and {other:g}."
    return f"This is untuned: both ran at a learning rate of {own:g}."


def _compute_needed(findings: Findings, comparison: Comparison) -> str:
    arm, control, needed = comparison.arm.name, comparison.control.name, findings.compute_ratio(comparison)
    if needed is None:
        return f"The curves do not show how much compute {arm} needs to match {control}."
    if needed.is_bound:
        return f"Going by its curves, {arm} matches {control} with at most {needed.ratio:.0%} of the compute."
    return f"Going by the scales, {arm} matches {control} with about {needed.ratio:.0%} of the compute."


def outlook(comparison: Comparison) -> str:
    """Say what would settle an open comparison."""
    if count := seeds_needed(comparison):
        return f"If these figures are the true ones, a new study with about {count} seeds would settle it."
    if is_limited_by_text(comparison):
        return "More seeds alone would not settle it: it takes more validation documents (data.validation_fraction)."
    return f"If these figures are the true ones, {MOST_SEEDS} seeds would not settle it."
