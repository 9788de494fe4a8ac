import csv
import re
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from markdown_it import MarkdownIt
from study.made_up_runs import finish, write_study

from fz.cli import main
from fz.runtime.formatting import format_change, markdown_text, spreadsheet_text
from fz.study.definition import load_study
from fz.study.records import write_record

AWKWARD = '=1+1 <script>alert(1)</script>\n````\n<img src="x.png"> | [a](b) \x1b[2J\ue100\ud800'
SHOWN = '=1+1 <script>alert(1)</script>\n````\n<img src="x.png"> | [a](b) \\x1b[2J\\ue100\\ud800'
MARKDOWN = MarkdownIt("commonmark").enable("table")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def report(folder):
    """Return the HTML report, the rendered Markdown report and the rows of the CSV."""
    assert main(["compare", "--config", str(folder / "study.yaml"), f"--run_dir={folder}", "--report_only"]) == 0
    with (folder / "results.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    markdown = MARKDOWN.render((folder / "report.md").read_text())
    return Page((folder / "report.html").read_text()), Page(markdown), rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    runs = load_study(write_study(folder, seeds=[1, 2, 3, 4]), folder).runs
    for run in runs[:6]:
        bits = (1.9 if run.arm.name == "baseline" else 1.4) + run.seed / 10
        other = {"empty_pct": 10.0 * run.seed}
        cost = 4 if run.arm.name == "baseline" else 3
        parts = {
            "breakdown": {"digits": {"bits": cost * 10_000, "num_bytes": 5000}},
            "robustness": {"upper": {"bits_ratio": cost}},
        }
        finish(run, bits, prompt=AWKWARD, text=AWKWARD, empty_pct=0.0, unconstrained=other, token_loss=-1.5, **parts)
    write_record(runs[6], failure=AWKWARD)
    return folder


@pytest.fixture(scope="module")
def written(folder):
    return report(folder)


def test_the_verdict_comes_first_with_its_numbers(written):
    for page in written[:2]:
        assert page.text.index("paper is better than baseline.") < page.text.index("Table 3")
        assert page.text.index("against baseline, paper is better by 23.8%.") < page.text.index("Verdicts")
        assert page.text.index("it is untuned") < page.text.index("Verdicts")
        # The standard error is 0.1 * sqrt(2/3), and t(0.975, 4) is 2.7764: -0.5 ± 0.2267, over 2.1.
        assert "-23.81%, 95% interval -34.60% to -13.01%" in page.text
        assert "1.00e+09 against 1.00e+09 FLOPs, and 1,000 against 1,000 characters" in page.text
        assert "2.1000 ± 0.1000" in page.text
        assert page.text.index("without the constraint") < page.text.index("20.0 ± 10.0")


def test_missing_runs_are_named(written):
    for page in written[:2]:
        assert "Only 6 of 8 runs" in page.text
        assert "python-stdlib/baseline/seed-4: failed" in page.text
        assert "python-stdlib/paper/seed-4: not started" in page.text
    assert [row["state"] for row in written[2]] == [*["finished"] * 6, "failed", "not started"]


def test_generated_text_stays_text(written):
    for page in written[:2]:
        assert SHOWN in page.text
        assert not page.tags & {"script", "a"}
    assert written[2][0]["sample_text"] == written[2][6]["problem"] == "'" + SHOWN.replace("\n", "\\n")


def test_the_csv_keeps_numbers_as_numbers(written):
    row = written[2][0]
    columns = ("token_loss", "bits_per_byte", "empty_pct", "unconstrained_empty_pct", "chars_seen")
    assert [row[column] for column in columns] == ["-1.5", "2.0", "0.0", "10.0", "1000"]


def test_the_page_holds_its_pictures_and_the_markdown_has_its_own_beside_it(folder, written):
    assert [link[:22] for link in written[0].links] == ["data:image/png;base64,"] * 3
    assert [(folder / picture).read_bytes()[:4] for picture in written[1].links] == [b"\x89PNG"] * 2


def test_rows_with_no_verdict_are_folded_away(folder, written):
    for name in ("report.html", "report.md"):
        shown, folded = (folder / name).read_text().split("<details>")
        assert "not comparable across tokenizers" in folded.partition("</details>")[0]
        assert "not comparable across tokenizers" not in shown + folded.partition("</details>")[2]


def test_the_bits_are_split_by_kind_of_text_and_changed_text_is_scored(written):
    for page in written[:2]:
        text = " ".join(page.text.split())
        # Digits are 5,000 of 50,000 bytes, and cost 30,000 bits against 40,000: 0.2 less, of the control's 2.1.
        assert re.search(r"Digits ?10\.0% ?0\.8000 ?0\.6000 \(-9\.52%\)", text)
        assert re.search(r"Upper-cased ?4\.000 ± 0\.000 ?3\.000 ± 0\.000", text)


def test_runs_that_were_not_scored_alike_open_the_report_with_a_warning(tmp_path, capsys):
    for index, run in enumerate(load_study(write_study(tmp_path), tmp_path).runs):
        finish(run, 1 + index % 2 + run.seed / 100, text_digest="other" if index == 3 else "usual")
    for text in (report(tmp_path)[0].text, "".join(capsys.readouterr())):
        assert "This study gives no verdict" in text
        assert "NOT COMPARABLE" in text
        assert "python-stdlib/paper/seed-2 did not have the same validation text" in text


def test_a_tuned_study_at_two_scales_draws_its_rates_and_its_trend(tmp_path):
    scales = [{"name": "small", "budget": {"flops": 1e9}}, {"name": "large", "budget": {"flops": 4e9}}]
    study = load_study(write_study(tmp_path, scales=scales, tune={"model.learning_rate": [1, 2, 4]}), tmp_path)
    trials = {"baseline": {1: 2.1, 2: 2.0, 4: 2.5}, "paper": {1: 2.2, 2: 1.9, 4: 2.0}}
    for run in study.tasks:
        if run.is_trial:
            finish(run, trials[run.arm.name][run.learning_rate])
        else:
            gain = {"small": 0.2, "large": 0.1}[run.condition.scale] * (run.arm.name == "paper")
            finish(replace(run, learning_rate=2), 2 - gain + (run.seed - 2) / 1000)
    page, _, rows = report(tmp_path)
    assert "paper is better by 5.0% to 10.0% throughout" in page.text
    assert "each arm at its own tuned learning rate" in page.text
    assert "it swaps baseline with paper" in page.text
    assert "shrinks with compute: from -10.00% at 1.00e+09 FLOPs to -5.00% at 4.00e+09" in page.text
    assert len(page.links) == 2 + 1 + 2 * 3  # the verdicts, the trend, and each scale's tuning and curves
    assert {row["scale"] for row in rows} == {"small", "large"}


def test_a_damaged_run_and_runs_left_out_are_named(tmp_path):
    runs = load_study(write_study(tmp_path, seeds=[1, 2]), tmp_path).runs
    for run in runs[:3]:
        finish(run, 2.0)
    (runs[1].folder / "evaluation.json").write_text("{")
    write_study(tmp_path, seeds=[1])
    page, _, rows = report(tmp_path)
    assert [row["state"] for row in rows] == ["finished", "damaged"]
    assert "leaves out: python-stdlib/baseline/seed-2" in page.text


@pytest.mark.parametrize(
    ("text", "cell"),
    [("+1", "'+1"), ("-a", "'-a"), ("@b", "'@b"), ("  =c", "'  =c"), ("a;=b", "a;'=b"), ("a = b", "a = b")],
)
def test_no_cell_starts_a_formula(text, cell):
    assert spreadsheet_text(text) == cell


@pytest.mark.parametrize(
    ("change", "text"), [(-0.04, "-0.0"), (0.04, "+0.0"), (-0.0, "+0.0"), (0.3 - 0.1 - 0.2, "+0.0"), (-1.26, "-1.3")]
)
def test_a_change_that_rounds_to_zero_keeps_its_side_of_zero(change, text):
    assert format_change(change, 1) == text


def test_markdown_syntax_stays_within_its_table_cell():
    text = r"a|b \| `c` *d* _e_ <b>&amp; [f](g) ~~h~~"
    page = Page(MARKDOWN.render(f"| x |\n|---|\n| {markdown_text(text)} |"))
    assert text in page.text
    assert page.tags == {"table", "thead", "tbody", "tr", "th", "td"}
