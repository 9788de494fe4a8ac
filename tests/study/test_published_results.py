"""The verdicts in docs/results.md are those that the records in results/ give today."""

import json
import re
from pathlib import Path
from statistics import mean

from fz.study.definition import load_study
from fz.study.findings import gather
from fz.study.report.data_files import verdict_entries
from fz.study.tuning import read_tuning

ROOT = Path(__file__).parents[2]
RECORDS = ROOT / "results"
STUDIES = [  # in the order of the page
    ("English", str(RECORDS / "best-english.yaml"), "best-english", None),
    ("English, larger model", str(RECORDS / "large-english.yaml"), "large-english", None),
    ("Czech", str(RECORDS / "best-czech.yaml"), "best-czech", None),
    ("`libraries`", str(RECORDS / "best-libraries.yaml"), "best-libraries", None),
    ("`libraries`, larger model", str(RECORDS / "large-libraries.yaml"), "large-libraries", None),
    ("`libraries`, plain embeddings", str(RECORDS / "plain-libraries.yaml"), "plain-libraries", None),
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


def scores(paths):
    return [json.loads((path / "evaluation.json").read_text()) for path in paths]


def arm_row(text, run):
    seeds = scores(run.folder.parent.glob("seed-?"))
    trials = scores(path for path in run.folder.parent.glob("rate-*") if path.is_dir())
    held_out = [seed["bits_per_byte"] for seed in seeds]
    tuning = read_tuning(run)
    cells = [
        text,
        f"`{run.arm.name}`",
        f"{tuning.size:,}",
        f"{tuning.rates.best:g}",
        f"{seeds[0]['parameters'] / 1e6:.1f} M",
        f"{min(trial['bits_per_byte'] for trial in trials):.3f}",
        f"{min(held_out):.3f} to {max(held_out):.3f}",
        f"{mean(seed['tasks']['last-word']['accuracy_pct'] for seed in seeds):.1f}%",
    ]
    return f"| {' | '.join(cells)} |"


def arm_rows():
    studies = [(text, load_study(config, RECORDS / folder)) for text, config, folder, _ in STUDIES if config != "fair"]
    return [arm_row(text, run) for text, study in studies for run in study.first_runs if run.sizes]


def test_the_page_gives_each_arm_of_best_at_the_size_that_its_trials_chose():
    page = (ROOT / "docs" / "results.md").read_text()
    rows = re.findall(r"^\|.* M \|.* to .*% \|$", page, re.MULTILINE)
    assert rows
    assert rows == arm_rows()


def trial_rows():
    for text, folder in [("English", "large-english"), ("`libraries`", "large-libraries")]:
        for arm in sorted(path for path in (RECORDS / folder).glob("*/*") if path.is_dir()):
            trials = [arm / f"rate-0.001-size-{size}" for size in (2000, 4000, 8000, 16000)]
            cells = [f"{scores([trial])[0]['bits_per_byte']:.3f}" if trial.is_dir() else "not run" for trial in trials]
            yield f"| {text} | `{arm.name}` | {' | '.join(cells)} |"


def test_the_page_gives_each_trial_of_the_larger_model():
    page = (ROOT / "docs" / "results.md").read_text()
    rows = re.findall(r"^\| \S+ \| `\w+` (?:\| (?:[\d.]+|not run) ){4}\|$", page, re.MULTILINE)
    assert rows
    assert rows == list(trial_rows())
