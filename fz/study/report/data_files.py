"""The files of a report that programs read: `verdicts.json`, `results.csv` and `winner.yaml`."""

import csv
import io
from typing import Any

import yaml

from fz.runtime.formatting import spreadsheet_text
from fz.runtime.storage import write_json, write_text
from fz.study.findings import Findings
from fz.study.report.advice import Advice
from fz.study.results import (
    ADAPTATION,
    BREAKDOWN,
    LIKELIHOOD,
    OF_GENERATION,
    PRIMARY,
    ROBUSTNESS,
    SIZES,
    TRAINING,
    Result,
    task_figures,
)
from fz.study.verdicts import Comparison, seeds_needed

FORMAT_VERSION = 3


def write_data_files(findings: Findings, advice: list[Advice]) -> None:
    """Write them into the study's folder."""
    trends = [
        {
            "source": trend.comparisons[0].condition.source,
            "arm": trend.comparisons[0].arm.name,
            "control": trend.comparisons[0].control.name,
            "shift_pct": trend.shift_pct,
            "interval_pct": [trend.shift_pct - trend.half_width_pct, trend.shift_pct + trend.half_width_pct],
            "trend": trend.verdict,
        }
        for trend in findings.trends
    ]
    content: dict[str, Any] = {"decision": decision_entries(advice), "verdicts": verdict_entries(findings)}
    content |= {"trends": trends, "warnings": findings.warnings}
    write_json(findings.study.folder / "verdicts.json", {"format_version": FORMAT_VERSION, **content})
    write_text(findings.study.folder / "results.csv", _results_csv(findings.results))
    for own in advice:
        path = findings.study.folder / own.file_name
        if own.settings:
            write_text(path, yaml.safe_dump(own.settings.as_config(), sort_keys=False))
        else:
            path.unlink(missing_ok=True)  # an earlier report's


def decision_entries(advice: list[Advice]) -> dict[str, dict[str, Any]]:
    """Return the decision on each source. Without a verdict it has no `arm`."""
    return {own.source: {"arm": own.arm, "vocab_size": own.vocab_size, "reason": own.reason} for own in advice}


def verdict_entries(findings: Findings) -> list[dict[str, Any]]:
    """Return an entry for each condition and comparison. What is not known is None."""
    return [_entry(findings, comparison) for comparison in findings.primary]


def _entry(findings: Findings, comparison: Comparison) -> dict[str, Any]:
    difference, interval, needed = comparison.difference, comparison.interval, findings.compute_ratio(comparison)
    entry = {
        "source": comparison.condition.source,
        "scale": comparison.condition.scale,
        "arm": comparison.arm.name,
        "control": comparison.control.name,
        "figure": comparison.measure.key,
        "change_pct": None if difference is None else comparison.in_pct(difference),
        "interval_pct": [comparison.in_pct(end) for end in interval] if interval else None,
        "verdict": comparison.verdict,
        "reason": comparison.obstacle or None,
        "corrected_p": comparison.corrected_p if interval else None,
        "covers_text": bool(comparison.uncertainty and comparison.uncertainty.text),
        "tuned": bool(comparison.condition.rates),
        "tuned_vocab_size": bool(comparison.condition.sizes),
    }
    keys = {key: key for key in ("learning_rate", "vocab_size", "passes", "flops", "chars_seen", PRIMARY.key)}
    for name, key in (keys | {"score": comparison.measure.key}).items():
        entry |= {name: comparison.arm.mean(key), f"control_{name}": comparison.control.mean(key)}
    return entry | {
        "num_seeds": len(comparison.arm.results),
        "control_num_seeds": len(comparison.control.results),
        "seeds_needed": seeds_needed(comparison),
        "compute_to_match": {"ratio": needed.ratio, "is_upper_bound": needed.is_bound} if needed else None,
    }


def _results_csv(results: list[Result]) -> str:
    keys = [*(figure.key for figure in (*reversed(LIKELIHOOD), *OF_GENERATION, *task_figures(results)))]
    keys += [*SIZES, *TRAINING, "learning_rate", *BREAKDOWN, *ROBUSTNESS, *ADAPTATION]
    keys = [key for key in keys if any(key in result.values for result in results)]
    has_scales = any(result.run.condition.scale for result in results)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    labels = ["source", *(["scale"] if has_scales else []), "codec", "seed", "state"]
    writer.writerow([*labels, *map(spreadsheet_text, keys), "folder", "problem", "sample_prompt", "sample_text"])
    for result in results:
        run = result.run
        row: list[Any] = [run.condition.source, *([run.condition.scale] if has_scales else [])]
        row += [run.arm.name, run.seed, result.state, *(result.values.get(key) for key in keys)]
        row += [run.name, result.reason]
        row += [result.samples[0].prompt, result.samples[0].text] if result.samples else ["", ""]
        writer.writerow([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row])
    return text.getvalue()
