"""Lay out the tables of a report as plain text cells, which the HTML and the Markdown both show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fz.eval.breakdown import KINDS
from fz.eval.tasks.likelihood import VARIANTS
from fz.runtime.formatting import format_change, format_flops, format_p, format_pct
from fz.study.findings import Findings
from fz.study.plan import Condition
from fz.study.results import GENERATION_BY_CONSTRAINT, LIKELIHOOD, PRIMARY, task_figures
from fz.study.tuning import Search
from fz.study.verdicts import NO_VERDICT, Comparison, Side

CONSTRAINTS = {"grammar": "with the constraint", "none": "without the constraint"}
_ABSENT = "–"
_VARIANT_LABELS = {"upper": "Upper-cased", "lower": "Lower-cased", "unaccented": "Unaccented"}


@dataclass(frozen=True)
class Table:
    """A table whose `text_columns` hold words, and whose other columns hold numbers. A `folded` one is closed."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    text_columns: tuple[int, ...] = (0,)
    folded: bool = False


def condition_tables(findings: Findings, condition: Condition) -> list[Table]:
    """Return the tables on one condition that have rows."""
    sides = findings.sides(condition)
    control = next((side for side in sides if side.name == findings.study.control), None)
    tables = [
        _adaptation_table(sides),
        _likelihood_table(sides, control),
        _task_table(sides),
        _training_table(sides),
        _breakdown_table(sides, control),
        _robustness_table(sides),
        *_generation_tables(sides),
        *_secondary_tables([c for c in findings.secondary if c.condition is condition and c.difference is not None]),
    ]
    return [table for table in tables if table.rows]


def searches_of(findings: Findings, condition: Condition) -> dict[str, dict[str, Search]]:
    """Return each arm's search that has begun, by what it varies."""
    tunings = findings.tunings[condition.name]
    sizes = {arm: tuning.sizes for arm, tuning in tunings.items() if tuning.sizes.scores}
    rates = {arm: tuning.rates for arm, tuning in tunings.items() if tuning.rates.scores and condition.rates}
    return {label: own for label, own in (("vocabulary size", sizes), ("learning rate", rates)) if own}


def tuning_table(label: str, searches: dict[str, Search]) -> Table:
    """Return each arm's score at each value that it tried."""
    values, rows = sorted({value for search in searches.values() for value in search.scores}), []
    for arm, search in searches.items():
        cells = {value: "diverged" if math.isinf(score) else f"{score:.4f}" for value, score in search.scores.items()}
        rows.append([arm, f"{search.best:,g}" if search.best else _ABSENT, *(cells.get(v, _ABSENT) for v in values)])
    note = "One seed, scored on a held-out part of the training text. The verdict uses neither."
    return Table(f"Bits per byte at each {label}", ["Arm", "Chosen", *(f"{v:,g}" for v in values)], rows, note)


def cost_table(sides: Sequence[Side], chosen: Side) -> Table:
    """Return what the chosen arm costs beside the others."""
    columns = {
        PRIMARY.label: (PRIMARY.key, 4),
        "Characters a position": ("chars_per_token", 2),
        "Characters generated a second": ("generated_chars_per_second", 0),
    }
    rows = [
        [side.name + " (chosen)" * (side is chosen), *(_mean(side, *own) for own in columns.values())] for side in sides
    ]
    note = "The speed leaves out the healing of a prompt's end, and depends on what else the machine was doing."
    return Table("What it costs", ["Arm", *columns], rows, note)


def _adaptation_table(sides: Sequence[Side]) -> Table:
    sides, rows = [side for side in sides if side.mean("before_bits_per_byte")], []
    for side in sides:
        saved = 1 - (side.mean("before_chars_per_token") or 0) / (side.mean("chars_per_token") or 1)
        speed, kept = _spread(side, "generated_chars_per_second", 0), _spread(side, "retention_bits_per_byte", 4)
        rows.append([side.name, _spread(side, PRIMARY.key, 4), f"{saved:.1%}", speed, kept])
    other = ""
    for side in sides[:1]:
        other = side.results[0].evaluation.get("retention", {}).get("source", "other text")
        before = (_mean(side, key, 4) for key in ("before_bits_per_byte", "retention_bits_per_byte_before"))
        rows.insert(0, ["The model as it came", next(before), _ABSENT, _ABSENT, next(before)])
    header = ["Arm", PRIMARY.label, "Tokens saved", "Characters generated a second", f"Bits per byte on {other}"]
    note = "The last column shows what the model forgets. The speed depends on what else the machine was doing."
    return Table("Before and after", header, rows, note)


def _likelihood_table(sides: Sequence[Side], control: Side | None) -> Table:
    reference = control.mean("chars_per_token") if control else None
    rows = []
    for side in sides:
        length = side.mean("chars_per_token")
        change = f"{length / reference - 1:+.2%}" if length and reference else _ABSENT
        scores = [_spread(side, measure.key, measure.decimals) for measure in LIKELIHOOD]
        sizes = [_mean(side, "vocab_size"), _mean(side, "chars_per_token", 3), change]
        rows.append([side.name, *scores, *sizes, str(len(side.results))])
    return Table(
        "Language modelling (the paper's Table 3)",
        ["Arm", *(m.label for m in LIKELIHOOD), "Vocab size", "Chars/token", "Chars/token diff", "Seeds"],
        rows,
        "Mean ± standard deviation over seeds. Token loss and token perplexity fall when tokens get shorter, "
        "so they cannot be compared across arms.",
    )


def _task_table(sides: Sequence[Side]) -> Table:
    figures = task_figures(result for side in sides for result in side.results)
    rows = [[figure.label, *(_spread(side, figure.key, figure.decimals) for side in sides)] for figure in figures]
    tasks = sides[0].results[0].evaluation.get("tasks", {}) if sides else {}
    shares = [
        f"{own['train_overlap_pct']:.3g}% of {name}" for name, own in tasks.items() if own.get("train_overlap_pct")
    ]
    note = "Mean ± standard deviation over seeds." + f" The training text has {', '.join(shares)}." * bool(shares)
    return Table("Tasks", ["Metric", *(side.name for side in sides)], rows, note)


def _training_table(sides: Sequence[Side]) -> Table:
    counts = {
        "chars_seen": "Characters seen",
        "tokens_seen": "Tokens seen",
        "steps": "Steps",
        "parameters": "Parameters",
        "seconds": "Seconds",
    }
    rows = []
    for side in sides:
        flops = side.mean("flops")
        costs = [format_flops(flops) if flops else _ABSENT, *(_mean(side, key) for key in counts)]
        rows.append([side.name, *costs, f"{side.mean('learning_rate'):g}"])
    return Table("Training, per run", ["Arm", "FLOPs", *counts.values(), "Learning rate"], rows)


def _breakdown_table(sides: Sequence[Side], control: Side | None) -> Table:
    total = control.mean(PRIMARY.key) if control else None
    rows = []
    for kind in KINDS:
        key, share = f"{kind}_part", sides[0].mean(f"{kind}_share")
        if share is None or not any(side.mean(key) for side in sides):
            continue
        reference = control.mean(key) if control else None
        cells = []
        for side in sides:
            part, cell = side.mean(key), _mean(side, key, 4)
            if side is not control and part is not None and reference is not None and total:
                cell += f" ({format_pct(100 * (part - reference) / total)})"
            cells.append(cell)
        label = kind.replace("lower_", "lower-case ").replace("_", " ").capitalize()
        rows.append([label, f"{share:.1%}", *cells])
    return Table(
        "Where the bits go",
        ["Kind of text", "Share of bytes", *(side.name for side in sides)],
        rows,
        "Each column adds up to the arm's bits per byte, and the figures in brackets to its change against the "
        "control. A token's bits are shared among the kinds that it spans, so bits can move between neighbouring "
        "kinds with the way that text is cut. These figures are not tested.",
    )


def _robustness_table(sides: Sequence[Side]) -> Table:
    rows = [
        [_VARIANT_LABELS[variant], *(_spread(side, f"{variant}_bits_ratio", 3) for side in sides)]
        for variant in VARIANTS
        if any(side.values(f"{variant}_bits_ratio") for side in sides)
    ]
    note = "The bits that the changed validation text costs, as a multiple of those for the text as it is. Not tested."
    return Table("Changed text", ["Text", *(side.name for side in sides)], rows, note)


def _generation_tables(sides: Sequence[Side]) -> list[Table]:
    tables = []
    for constraint, measures in GENERATION_BY_CONSTRAINT.items():
        shown = [measure for measure in measures if any(side.values(measure.key) for side in sides)]
        rows = [[m.label, *(_spread(side, m.key, m.decimals) for side in sides)] for m in shown]
        title = f"Generation {CONSTRAINTS[constraint]}"
        if constraint == "none":
            title += " (the paper's Table 4)"
        note = "Shorter output repeats less, so read repetition together with length."
        tables.append(Table(title, ["Metric", *(side.name for side in sides)], rows, note))
    return tables


def _secondary_tables(comparisons: Sequence[Comparison]) -> list[Table]:
    """Return the tested differences under each constraint, and then, folded, all those that get no verdict."""
    header = ["Metric", "Arm", "Against", "Difference"]
    tables = []
    groups = {"tasks": (PRIMARY, *task_figures(result for c in comparisons for result in c.arm.results))}
    groups |= {f"generation {CONSTRAINTS[name]}": measures for name, measures in GENERATION_BY_CONSTRAINT.items()}
    for group, measures in groups.items():
        rows = [_tested_row(c) for c in comparisons if c.measure in measures and c.verdict != NO_VERDICT]
        title = f"Secondary verdicts: {group}"
        tables.append(Table(title, [*header, "95% interval", "Corrected p", "Verdict"], rows, "", (0, 1, 2, 6)))
    rows = []
    for comparison in comparisons:
        if comparison.verdict == NO_VERDICT:
            label, *cells = _difference_cells(comparison)
            is_free = comparison.measure in GENERATION_BY_CONSTRAINT["none"]
            rows.append([f"{label}, unconstrained" if is_free else label, *cells, comparison.obstacle])
    title = f"{len(rows)} differences that get no verdict"
    return [*tables, Table(title, [*header, "Why not"], rows, "", (0, 1, 2, 4), folded=True)]


def _difference_cells(comparison: Comparison) -> list[str]:
    difference = _signed(comparison, comparison.difference or 0)
    return [comparison.measure.label, comparison.arm.name, comparison.control.name, difference]


def _tested_row(comparison: Comparison) -> list[str]:
    interval = " to ".join(_signed(comparison, end) for end in comparison.interval or ())
    return [*_difference_cells(comparison), interval, format_p(comparison.corrected_p), comparison.verdict]


def _signed(comparison: Comparison, amount: float) -> str:
    return format_change(amount, comparison.measure.decimals)


def _mean(side: Side, key: str, decimals: int = 0) -> str:
    mean = side.mean(key)
    return _ABSENT if mean is None else f"{mean:,.{decimals}f}"


def _spread(side: Side, key: str, decimals: int) -> str:
    summary = side.summary(key)
    text = _mean(side, key, decimals)
    if summary and summary.std is not None:
        text += f" ± {summary.std:,.{decimals}f}"
    if summary and summary.count < len(side.results):
        text += f" ({summary.count} of {len(side.results)} seeds)"
    return text
