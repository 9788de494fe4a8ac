"""The verdicts in docs/results.md are those that the records in results/ give today."""

import json
import re
from pathlib import Path

import pytest

from fz.study.config import load_study
from fz.study.findings import gather
from fz.study.report.data_files import verdict_entries
from fz.study.tuning import read_tuning

ROOT = Path(__file__).parents[2]
RECORDS = ROOT / "results"
STUDIES = [  # in the order of the page
    ("`libraries`", str(RECORDS / "best-libraries.yaml"), "best-libraries", None),
    ("Code", "fair", "code", ["python-stdlib"]),
    ("Code, 4 \N{MULTIPLICATION SIGN} the compute", str(RECORDS / "code-longer.yaml"), "code-longer", None),
    ("English", "fair", "english", ["english.jsonl.gz"]),
    ("English, 4 \N{MULTIPLICATION SIGN} the compute", str(RECORDS / "longer.yaml"), "longer", None),
    ("Czech", "fair", "czech", ["czech.jsonl.gz"]),
    ("English, other seeds", str(RECORDS / "itself.yaml"), "itself", None),
]
REPEATED_SCALE = "1x"  # its runs are those of `fair`


def row(text, entry):
    low, high = entry["interval_pct"]
    cells = [
        text,
        f"`{entry['arm']}` against `{entry['control']}`",
        f"{entry['bits_per_byte']:.3f} against {entry['control_bits_per_byte']:.3f}",
        f"{entry['change_pct']:+.1f}% ({low:+.1f} to {high:+.1f})".replace("-", "\N{MINUS SIGN}"),
        entry["verdict"],
    ]
    return f"| {' | '.join(cells)} |"


def test_the_page_gives_every_verdict_of_its_studies_and_no_other():
    rows = []
    for text, config, folder, sources in STUDIES:
        findings = gather(load_study(config, RECORDS / folder, sources=sources))
        assert not findings.missing
        rows += [row(text, entry) for entry in verdict_entries(findings) if entry["scale"] != REPEATED_SCALE]
    page = (ROOT / "docs" / "results.md").read_text()
    assert re.findall(r"^\|.*` against `.*$", page, re.MULTILINE) == rows


@pytest.mark.parametrize(("text", "name"), [("English", "best-english"), ("`libraries`", "best-libraries")])
def test_the_page_gives_each_arm_of_best_at_the_size_that_its_trials_chose(text, name):
    page = (ROOT / "docs" / "results.md").read_text()
    runs = load_study(str(RECORDS / f"{name}.yaml"), RECORDS / name).first_runs
    assert len(runs) == 2
    for run in runs:
        seed = json.loads((run.folder / "evaluation.json").read_text())
        trials = [json.loads(path.read_text()) for path in run.folder.parent.glob("rate-*/evaluation.json")]
        cells = [
            text,
            f"`{run.arm.name}`",
            f"{read_tuning(run).size:,}",
            f"{seed['parameters'] / 1e6:.1f} M",
            f"{min(trial['bits_per_byte'] for trial in trials):.3f}",
            f"{seed['bits_per_byte']:.3f}",
            f"{seed['tasks']['last-word']['accuracy_pct']:.1f}%",
            f"{seed['training']['seconds']:.0f}",
        ]
        assert f"| {' | '.join(cells)} |" in page
