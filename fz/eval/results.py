"""What an evaluation found, as it is stored and as it is put into words."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fz.errors import FzError
from fz.eval.likelihood import Likelihood
from fz.eval.statistics import SumMetric
from fz.generate.continuation import Generation
from fz.runtime.run_files import RunFiles
from fz.runtime.storage import check_version, read_json, write_json, write_text

# 1: a cap took whole documents, and a malformed generation could pass the syntax test.
# 2: a cap is spread over spans, and intervals treat a document's spans as one cluster.
SCORING_VERSION = 2
FORMAT_VERSION = 1
_ALWAYS_THERE = ("intervals", "source", "split", "constraint", "num_documents", "num_chars", "num_prompts")
_ROWS = {
    "bits_per_byte": ("Bits per byte", 4),
    "char_ppl": ("Character perplexity", 4),
    "token_loss": ("Token loss", 4),
    "token_ppl": ("Token perplexity", 2),
    "chars_per_token": ("Characters per token", 3),
    "tokens_pre_collapse": ("Tokens before collapse", 1),
    "chars_pre_collapse": ("Characters before collapse", 1),
    "collapsed_pct": ("Collapsed %", 1),
    "text_collapsed_pct": ("Text collapsed %", 1),
    "chars_pre_text_collapse": ("Characters before text collapse", 1),
    "token_limited_pct": ("Out of tokens %", 1),
    "empty_pct": ("Empty %", 1),
    "malformed_pct": ("Malformed %", 1),
    "repetition_pct": ("Repetition %", 1),
    "repetition_matched_pct": ("Repetition in 32 words %", 1),
    "syntax_success_pct": ("Syntax success %", 1),
    "text_syntax_success_pct": ("Syntax success by text %", 1),
    "valid_lines": ("Valid lines", 2),
}


@dataclass(frozen=True)
class Evaluation:
    """Figures by key, their 95% intervals, how they were made, and the spans and generations behind them."""

    figures: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    generations: list[Generation] = field(default_factory=list)
    span_rows: np.ndarray | None = None
    places_csv: str = ""

    @classmethod
    def of(cls, metric: SumMetric) -> "Evaluation":
        """Return what `metric` has added up over all processes."""
        rows = metric.places() if isinstance(metric, Likelihood) else None
        return cls(metric.compute(), metric.intervals(), span_rows=rows)

    def __or__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.figures | other.figures,
            self.intervals | other.intervals,
            self.facts | other.facts,
            self.generations + other.generations,
            self.span_rows if other.span_rows is None else other.span_rows,
            other.places_csv or self.places_csv,
        )

    def record(self) -> dict[str, Any]:
        """Return the content of `evaluation.json`."""
        versions = {"format_version": FORMAT_VERSION, "scoring_version": SCORING_VERSION}
        return {**versions, **self.figures, "intervals": self.intervals, **self.facts}

    def save(self, folder: Path) -> None:
        """Write the result files. `evaluation.json` comes last, so its presence vouches for all."""
        lines = [json.dumps(asdict(generation)) + "\n" for generation in self.generations]
        files = RunFiles(folder)
        write_text(files.generations, "".join(lines))
        write_text(files.places, self.places_csv)
        write_json(files.evaluation, self.record())


def read_evaluation(path: Path) -> dict[str, Any]:
    """Return the content of an `evaluation.json`."""
    record = read_json(path, "evaluation")
    check_version(record, FORMAT_VERSION, f"The evaluation {path}")
    if missing := [key for key in _ALWAYS_THERE if key not in record]:
        raise FzError(f"The evaluation {path} lacks {missing[0]}. Delete it, and `fz fit` evaluates the run again.")
    return record


def figure_rows(record: Mapping[str, Any]) -> list[list[str]]:
    """Return the label, value and 95% interval of each figure in an `evaluation.json`."""
    rows = []
    for key, (label, digits) in _ROWS.items():
        if key in record:
            interval = " to ".join(f"{end:.{digits}f}" for end in record["intervals"].get(key, []))
            rows.append([label, f"{record[key]:.{digits}f}", interval])
    return rows


def part_rows(record: Mapping[str, Any]) -> list[list[str]]:
    """Return the label, bits per byte and 95% interval of each source of a mixture and each changed text."""
    parts = {f"Bits per byte, {name}": part for name, part in record.get("by_source", {}).items()}
    for name, part in record.get("robustness", {}).items():
        parts[f"Bits per byte, {name} ({part['bits_ratio']:.2f} × the bits)"] = part
    return [
        [label, f"{part['bits_per_byte']:.4f}", " to ".join(f"{end:.4f}" for end in part["interval"] or [])]
        for label, part in parts.items()
    ]


def cap_remark(record: Mapping[str, Any]) -> str:
    """Say how far the cap may have moved the score, if there was one."""
    if not (interval := record.get("uncapped_interval")):
        return ""
    return f"Without the cap, this split would score {interval[0]:.4f} to {interval[1]:.4f} bits per byte (95%)."


def scored_on(record: Mapping[str, Any]) -> str:
    """Say what the figures were measured on."""
    basis = f"{record['num_documents']:,} documents, {record['num_chars']:,} characters"
    if record.get("num_places", 0) > record["num_documents"]:
        basis += f" in {record['num_places']:,} places"
    if record.get("stride"):
        basis += f", stride {record['stride']}"
    if record.get("train_overlap_pct"):
        basis += f", {record['train_overlap_pct']:.3g}% of them in the training text"
    if record["num_prompts"]:
        basis += f"; {record['num_prompts']:,} prompts, constraint: {record['constraint']}"
        settings = record.get("settings", {})
        basis += ", healed" if settings.get("heal") else ""
        basis += f", sampled at temperature {settings['temperature']:g}" if settings.get("temperature") else ""
    return f"Scored on {record['source']} ({record['split']}): {basis}"
