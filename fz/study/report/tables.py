"""Lay out the tables of a report as plain text cells, which the HTML and the Markdown both show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fz.study.verdicts.comparison import BASELINE, NO_VERDICT, Comparison, summary_of
from fz.study.verdicts.findings import Findings, format_p
from fz.study.verdicts.measures import GENERATION_BY_CONSTRAINT, LIKELIHOOD, PRIMARY, Measure

CONSTRAINTS = {"grammar": "with the constraint", "none": "without the constraint"}
_ABSENT = "–"
_Runs = Sequence[Mapping[str, float]]


@dataclass(frozen=True)
class Table:
    """A table whose `text_columns` hold words, and whose other columns hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    text_columns: tuple[int, ...] = (0,)


def score_tables(findings: Findings, source: str) -> list[Table]:
    """Return the paper's Tables 3 and 4 for one source, and what each codec's training took."""
    codecs = {codec: runs for codec, runs in findings.scores[source].items() if runs}
    tables = [_likelihood_table(codecs), _training_table(codecs)]
    for constraint, measures in GENERATION_BY_CONSTRAINT.items():
        shown = [m for m in measures if any(summary_of(runs, m.key) for runs in codecs.values())]
        rows = [[codec, *(_spread(runs, m) for m in shown)] for codec, runs in codecs.items()]
        title = f"Generation {CONSTRAINTS[constraint]}"
        if constraint == "none":
            title += " (the paper's Table 4)"
        note = "Shorter output repeats less, so read repetition together with length."
        if shown:
            tables.append(Table(title, ["Codec", *(m.label for m in shown)], rows, note))
    return tables


def difference_tables(findings: Findings, source: str) -> list[Table]:
    """Return the differences from the baseline on one source: the primary metric, then the others."""
    groups: dict[str, Sequence[Measure]] = {"Primary metric": [PRIMARY]}
    for constraint, measures in GENERATION_BY_CONSTRAINT.items():
        groups[f"Secondary metrics: generation {CONSTRAINTS[constraint]}"] = measures
    groups["Other likelihood metrics"] = [measure for measure in LIKELIHOOD if measure is not PRIMARY]
    header = ["Metric", "Codec", "Difference", "95% interval", "p", "Corrected p", "Verdict"]
    tables = []
    for title, group in groups.items():
        own = [
            comparison
            for comparison in findings.comparisons
            if comparison.source == source and comparison.measure in group
            if comparison.difference is not None
        ]
        note = ""
        if any(comparison.lost_to_correction for comparison in own):
            note = (
                "† The interval and p treat this comparison as if it were the only one. "
                "The corrected p allows for all of its family, and it decides."
            )
        if own:
            tables.append(Table(title, header, list(map(_difference_row, own)), note, (0, 1, 6)))
    return tables


def _likelihood_table(codecs: Mapping[str, _Runs]) -> Table:
    reference = summary_of(codecs.get(BASELINE, ()), "chars_per_token")
    rows = []
    for codec, runs in codecs.items():
        length = summary_of(runs, "chars_per_token")
        change = f"{length.mean / reference.mean - 1:+.2%}" if length and reference else _ABSENT
        sizes = [_mean(runs, "vocab_size"), _mean(runs, "chars_per_token", 3), change]
        rows.append([codec, str(len(runs)), *sizes, *(_spread(runs, measure) for measure in LIKELIHOOD)])
    return Table(
        "Language modelling (the paper's Table 3)",
        ["Codec", "Seeds", "Vocab size", "Chars/token", "Chars/token diff", *(m.label for m in LIKELIHOOD)],
        rows,
        "Mean ± standard deviation over seeds. Token loss and token PPL fall when tokens get shorter, "
        "so they cannot be compared across codecs.",
    )


def _training_table(codecs: Mapping[str, _Runs]) -> Table:
    columns = {
        "parameters": "Parameters",
        "steps": "Steps",
        "tokens_seen": "Tokens seen",
        "chars_seen": "Characters seen",
        "seconds": "Seconds",
    }
    rows = [[codec, *(_mean(runs, key) for key in columns)] for codec, runs in codecs.items()]
    return Table("Training, per run", ["Codec", *columns.values()], rows)


def _mean(runs: _Runs, key: str, decimals: int = 0) -> str:
    summary = summary_of(runs, key)
    return f"{summary.mean:,.{decimals}f}" if summary else _ABSENT


def _spread(runs: _Runs, measure: Measure) -> str:
    summary = summary_of(runs, measure.key)
    text = _mean(runs, measure.key, measure.decimals)
    if summary and summary.std is not None:
        text += f" ± {summary.std:,.{measure.decimals}f}"
    if summary and summary.count < len(runs):
        text += f" ({summary.count} of {len(runs)} seeds)"
    return text


def _difference_row(comparison: Comparison) -> list[str]:
    test, corrected, style = comparison.test, comparison.corrected_p, f"+z,.{comparison.measure.decimals}f"
    verdict = comparison.verdict
    if verdict == NO_VERDICT:
        verdict += f": {comparison.obstacle}"
    return [
        comparison.measure.label,
        comparison.codec,
        format(comparison.difference, style),
        f"{test.low:{style}} to {test.high:{style}}" if test else _ABSENT,
        format_p(test.p) if test and corrected is not None else _ABSENT,
        _ABSENT if corrected is None else format_p(corrected),
        verdict + (" †" if comparison.lost_to_correction else ""),
    ]
