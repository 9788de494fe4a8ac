"""`fz evaluate`, and the table of scores that `fz fit` prints too."""

import json
from collections.abc import Mapping
from typing import Any

from fz.cli.parser import Parser, with_switches_on
from fz.data.sources.source import Source
from fz.eval.settings import EvaluationJob, EvaluationRequest, EvaluationSettings
from fz.runtime.terminal import note, print_table, printable

_SAMPLE_LINES, _SAMPLE_CHARS = 6, 400


def evaluate(argv: list[str]) -> None:
    """Run `fz evaluate`."""
    parser = Parser("evaluate", "Score a model's likelihood and its generations.")
    parser.add_argument("model", help="A run folder, a checkpoint, an export, or a Hugging Face causal model.")
    parser.add_argument("--source", type=str | None, help="The corpus. By default the one that the model trained on.")
    parser.add_argument("--json", action="store_true", help="Print only the JSON.")
    parser.add_settings(EvaluationJob)
    parser.add_settings(EvaluationSettings)
    parser.add_settings(Source, "source")
    options = parser.parse_args(with_switches_on(argv), defaults=False).as_dict()
    as_json = options.pop("json", False)
    request = EvaluationRequest.of(options.pop("model"), options)

    from fz.eval.evaluate import carry_out
    from fz.runtime import ranks
    from fz.runtime.launch import quiet_job

    with quiet_job():
        result, folder = carry_out(request)
        if ranks.rank() > 0:
            return
        if as_json:  # before saving, so that a read-only folder cannot lose the result
            print(json.dumps(result.record(), indent=1))
        else:
            print_scores(result.record())
        result.save(folder)
        (note if as_json else print)(printable(f"Saved in {folder}"))


def print_scores(record: Mapping[str, Any]) -> None:
    """Print the figures of an `evaluation.json`, each with its interval, and what they were measured on."""
    from fz.eval.summary import cap_remark, figure_rows, part_rows, scored_on

    print()
    print_table(["Metric", "Value", "95% interval"], figure_rows(record) + part_rows(record))
    print(printable(f"\n{scored_on(record)}\n{cap_remark(record)}".rstrip()))


def print_sample(prompt: str, text: str) -> None:
    """Print the start of one generation."""
    print("\nSample:")
    for line in (prompt + text)[:_SAMPLE_CHARS].split("\n")[:_SAMPLE_LINES]:
        print(printable(f"  | {line}".rstrip()))
