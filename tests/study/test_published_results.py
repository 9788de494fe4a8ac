"""The verdicts in the manual are those of the studies in results/."""

import csv
import re
from pathlib import Path
from statistics import mean

import pytest

from benchmarks.verdicts import ROWS, verdicts
from fz.study.definition import load_study

ROOT = Path(__file__).parents[2]
OTHERS = {
    "endings-czech": "results.md",
    "adapt-czech": "adapting.md",
    "ablation-libraries": "results.md",
    "ablation-czech": "results.md",
}
CLAIMS = {"claims-libraries": "Code", "claims-english": "English", "claims-czech": "Czech"}
OF_GENERATIONS = (
    "text_collapsed_pct",
    "chars_pre_text_collapse",
    "token_limited_pct",
    "repetition_pct",
    "repetition_matched_pct",
    "empty_pct",
    "malformed_pct",
    "text_syntax_success_pct",
)


def cell(entry):
    low, high = entry["interval_pct"]
    mark = "**" * (entry["verdict"] in ("better", "worse"))
    return f"{mark}{entry['change_pct']:+.1f}%{mark} ({low:+.1f} to {high:+.1f})".replace("-", "\N{MINUS SIGN}")


def test_the_page_gives_each_verdict_against_plain_bpe():
    assert {path.name for path in (ROOT / "results").iterdir()} == {*ROWS, *OTHERS, *CLAIMS}
    page = (ROOT / "docs" / "results.md").read_text()
    for name, other in OTHERS.items():
        assert all(cell(entry) in (ROOT / "docs" / other).read_text() for entry in verdicts(name))
    for name, text in ROWS.items():
        cells = {entry["arm"]: cell(entry) for entry in verdicts(name) if entry["control"] == "baseline"}
        row = [text, f"{verdicts(name)[0]['control_bits_per_byte']:.3f}"]
        row += [cells.get(arm, "not run") for arm in ("phrases", "dense", "compound")]
        assert f"| {' | '.join(row)} |" in page


@pytest.mark.parametrize("name", CLAIMS)
@pytest.mark.parametrize("arm", ["baseline", "paper", "compound"])
def test_the_table_of_generations_has_the_means_of_the_runs(name, arm):
    rows = csv.DictReader((ROOT / "results" / name / "results.csv").read_text().splitlines())
    runs = [run for run in rows if run["codec"] == arm]

    def both(key):
        if not runs[0].get(key):
            return "\N{EN DASH}"
        means = (mean(float(run[own]) for run in runs) for own in (key, f"unconstrained_{key}"))
        return "/".join(dict.fromkeys(f"{own:.1f}" for own in means))

    perplexity = mean(float(run["char_ppl"]) for run in runs)
    row = " | ".join([f"{CLAIMS[name]}, `{arm}`", f"{perplexity:.3f}", *map(both, OF_GENERATIONS)])
    assert f"| {row} |" in (ROOT / "docs" / "results.md").read_text()


def test_the_page_gives_the_papers_codec_on_english():
    (entry,) = (entry for entry in verdicts("claims-english") if entry["arm"] == "paper")
    assert cell(entry) in (ROOT / "docs" / "results.md").read_text()


def test_the_readme_repeats_only_figures_of_that_page():
    figures = re.findall(r"\S+%\S* \(\S+ to \S+\)", (ROOT / "README.md").read_text())
    assert figures
    assert [figure for figure in figures if figure not in (ROOT / "docs" / "results.md").read_text()] == []


@pytest.mark.parametrize("name", [*ROWS, *OTHERS, *CLAIMS])
def test_a_definition_has_the_comparisons_of_its_verdicts(name):
    pairs = [(entry["arm"], entry["control"]) for entry in verdicts(name)]
    assert load_study(None, ROOT / "results" / name).pairs == pairs
