"""Print an evaluation as a short table."""

from collections.abc import Mapping
from typing import Any

from fz.eval.labels import cap_remark, figure_rows, part_rows, scored_on
from fz.terminal import print_table, printable

_SAMPLE_LINES, _SAMPLE_CHARS = 6, 400


def print_scores(record: Mapping[str, Any]) -> None:
    """Print the figures of an `evaluation.json`, each with its interval, and what they were measured on."""
    print()
    print_table(["Metric", "Value", "95% interval"], figure_rows(record) + part_rows(record))
    print(printable(f"\n{scored_on(record)}\n{cap_remark(record)}".rstrip()))


def print_sample(prompt: str, text: str) -> None:
    """Print the start of one generation."""
    print("\nSample:")
    for line in (prompt + text)[:_SAMPLE_CHARS].split("\n")[:_SAMPLE_LINES]:
        print(printable(f"  | {line}".rstrip()))
