"""From made-up run folders to the entries of verdicts.json."""

import json
import math

import pytest
from study.made_up_runs import TRAINED_ON, finish, write_study

from fz.codec import Codec
from fz.study.definition import load_study
from fz.study.findings import gather
from fz.study.report.advice import advise
from fz.study.report.data_files import verdict_entries, write_data_files
from fz.study.report.prose import answer, evidence
from fz.tokenizers.compound import CompoundTokenizer
from fz.tokenizers.vocabulary import Vocabulary
from fz.train.config import describe_run

BASELINE = [1.998, 2.0, 2.002]


@pytest.fixture
def findings(tmp_path):
    """Finish a study with these bits per byte for each arm's seeds. `more` gives a run's other scores."""

    def make(paper, baseline=BASELINE, more=lambda run: {}, **entries):
        study = load_study(write_study(tmp_path, **entries), tmp_path)
        for run in study.runs:
            scores = baseline if run.arm.name == "baseline" else paper
            scores = scores[run.condition.scale] if isinstance(scores, dict) else scores
            if run.seed <= len(scores):
                finish(run, scores[run.seed - 1], **more(run))
        return gather(study)

    return make


def shifted(amount):
    return [bits + amount for bits in BASELINE]


def for_paper(**scores):
    return lambda run: scores if run.arm.name == "paper" else {}


def test_verdicts_json_holds_the_change_its_interval_and_what_it_cost(findings, tmp_path):
    training = {"steps": 10, "chars_seen": 1000, "flops": 2e9}
    write_data_files(findings(shifted(-0.02), more=for_paper(training=training)), [])
    stored = json.loads((tmp_path / "verdicts.json").read_text())
    half_width_pct = 2.7764 * 0.1 * math.sqrt(2 / 3)  # Student's t with 4 degrees of freedom, and deviations of 0.1%
    expected = {
        "source": "python-stdlib",
        "arm": "paper",
        "control": "baseline",
        "change_pct": pytest.approx(-1),
        "interval_pct": pytest.approx([-1 - half_width_pct, -1 + half_width_pct], rel=1e-4),
        "verdict": "better",
        "tuned": False,
        "learning_rate": 4e-4,
        "control_learning_rate": 4e-4,
        "flops": 2e9,
        "control_flops": 1e9,
    }
    assert stored["format_version"] == 3
    assert [{key: entry[key] for key in expected} for entry in stored["verdicts"]] == [expected]


@pytest.mark.parametrize(
    ("shift", "margin_pct", "verdict"),
    [
        (0.02, 0.5, "worse"),
        (0.001, 0.5, "equivalent"),
        (-0.005, 0.5, "equivalent"),
        (-0.005, 0.3, "better"),
        (0.001, 0.2, "not distinguishable"),
    ],
)
def test_the_verdict_follows_from_the_interval_and_the_margin(findings, shift, margin_pct, verdict):
    assert findings(shifted(shift), margin_pct=margin_pct).primary[0].verdict == verdict  # the interval is ±0.227%


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        (shifted(-0.02), "against baseline: paper and dense are better by 1.0%."),
        (shifted(0.001), "against baseline: paper and dense are equivalent."),
    ],
)
def test_the_answer_names_arms_that_fare_alike_together(findings, scores, words):
    assert words in answer(findings(scores, codecs=["baseline", "paper", "dense"]))


def test_a_gain_that_comes_from_one_document_is_no_verdict_and_more_seeds_would_not_help(findings):
    found = findings(shifted(-0.02), more=for_paper(documents=[-0.18, *[0.02] * 9]))
    assert (found.primary[0].verdict, verdict_entries(found)[0]["seeds_needed"]) == ("not distinguishable", None)
    assert "more validation documents" in evidence(found, found.primary[0])[-1]


def test_noisy_seeds_come_with_the_number_that_it_would_take(findings):
    # Lehr's rule gives 16 (deviation / difference)² = 16 for a power of 80%, and Student's t adds one.
    (entry,) = verdict_entries(findings([1.96, 1.98, 2.0], baseline=[1.98, 2.0, 2.02]))
    assert (entry["verdict"], entry["seeds_needed"]) == ("not distinguishable", 17)


def test_the_correction_spans_sources_and_widens_the_intervals(findings):
    assert findings([1.75, 1.85, 1.95], baseline=[2.0, 2.1, 2.2]).primary[0].verdict == "better"  # p = 0.038
    both = findings([1.75, 1.85, 1.95], baseline=[2.0, 2.1, 2.2], sources=["python-stdlib", "b.txt"])
    assert [(c.verdict, round(c.corrected_p, 3), c.interval[1] > 0) for c in both.primary] == [
        ("not distinguishable", 0.075, True)
    ] * 2


@pytest.mark.parametrize(
    ("paper", "baseline", "entries", "why"),
    [
        ([1.0], BASELINE, {}, "one seed"),
        ([], BASELINE, {}, "no finished run of paper"),
        (BASELINE, [], {}, "no finished run of baseline"),
        (BASELINE, [], {"codecs": ["paper"]}, "has no baseline"),
        ([0.2] * 2, [0.3, 0.1 + 0.2], {}, "no spread"),
        ([2.0] * 3, [2.0] * 3, {}, "the same in every run"),
    ],
)
def test_what_cannot_be_tested_gets_no_verdict_and_a_reason(findings, paper, baseline, entries, why):
    found = findings(paper, baseline, **entries)
    (entry,) = verdict_entries(found)
    assert (entry["verdict"], entry["interval_pct"]) == ("none", None)
    assert why in entry["reason"]
    assert why in answer(found)


@pytest.mark.parametrize(
    ("scores", "why"),
    [
        ({"trained_on": TRAINED_ON | {"corpus": "other"}}, "same training text"),
        ({"trained_on": TRAINED_ON | {"order": "segments"}}, "same order of the training text"),
        ({"trained_on": TRAINED_ON | {"precision": "bf16-mixed"}}, "same precision"),
        ({"scoring_version": 1}, "same scoring rules"),
        ({"stride": 8}, "same stride"),
        ({"training": {"stopped_early": True}}, "stopped before it had used its 1,000 characters"),
        ({"training": {"extended": [{"step": 10}]}}, "trained beyond"),
    ],
)
def test_only_like_is_compared_with_like(findings, scores, why):
    found = findings(shifted(-0.5), more=for_paper(**scores))
    assert found.primary[0].verdict == "none"
    assert why in found.warnings[0]


def test_a_seed_whose_arms_all_had_another_order_counts(findings):
    old = {"trained_on": TRAINED_ON | {"order": "segments", "precision": None}}
    assert findings(shifted(-0.5), more=lambda run: old if run.seed == 1 else {}).primary[0].verdict == "better"


@pytest.mark.parametrize(
    ("of_paper", "verdict"),
    [
        ({}, "worse"),
        ({"length_independent": []}, "none"),
        ({"settings": {"max_new_chars": 50, "heal": False}}, "none"),
        ({"settings": {"max_new_chars": 99, "heal": True}}, "none"),
        ({"prompts_digest": "other"}, "none"),
    ],
)
def test_generation_gets_a_verdict_only_where_token_length_cannot_decide_it(findings, of_paper, verdict):
    def more(run):
        figures = dict.fromkeys(["empty_pct", "collapsed_pct"], run.seed + 50 * (run.arm.name == "paper"))
        facts = {"settings": {"max_new_chars": 99, "heal": False}, "length_independent": ["empty_pct"]}
        return figures | facts | for_paper(**of_paper)(run)

    found = findings(shifted(-0.5), more=more)
    verdicts = {comparison.measure.key: comparison.verdict for comparison in found.secondary}
    assert verdicts == {"token_loss": "none", "char_ppl": "none", "collapsed_pct": "none", "empty_pct": verdict}
    assert found.primary[0].verdict == "better"


def test_an_arm_that_loops_sooner_is_not_called_better_for_repeating_less(findings):
    def more(run):
        loops = 30 * (run.arm.name == "paper")
        figures = dict.fromkeys(["repetition_pct", "repetition_matched_pct"], 50 - loops + run.seed)
        figures["text_collapsed_pct"] = 60 + loops + run.seed
        return figures | {"settings": {"max_new_chars": 99}, "length_independent": list(figures)}

    found = findings(shifted(-0.5), more=more).secondary
    assert {own.measure.key: own.verdict for own in found if own.verdict != "none"} == {"text_collapsed_pct": "worse"}


def test_places_that_do_not_add_up_mark_the_run_as_damaged(findings):
    found = findings(BASELINE, more=for_paper(documents=[0.1] * 10))
    assert {(result.run.arm.name, result.state) for result in found.missing} == {("paper", "damaged")}


@pytest.mark.parametrize(
    ("shift", "expected"), [(-0.25, {"ratio": pytest.approx(0.8), "is_upper_bound": True}), (-0.1, None), (0.25, None)]
)
def test_a_curve_bounds_the_compute_to_reach_the_control_and_is_never_extended(findings, shift, expected):
    # A made-up curve is 0.2 above its end at step 8 of 10, and 0.4 above at step 6.
    assert verdict_entries(findings(shifted(shift)))[0]["compute_to_match"] == expected


@pytest.mark.parametrize(
    ("large", "trend"), [(-0.45, "shrinks"), (-0.6, "grows"), (-0.3, "changes sign"), (-0.501, "unclear")]
)
def test_scales_give_the_trend_and_an_estimate_of_the_compute(findings, large, trend):
    scales = [{"name": "large", "budget": {"flops": 16e9}}, {"name": "small", "budget": {"flops": 1e9}}]
    paper = {"small": shifted(-0.125), "large": shifted(large)}  # -6.25% at the small scale, as -0.5 is at the large
    found = findings(paper, baseline={"small": BASELINE, "large": shifted(-0.4)}, scales=scales)
    assert [each.verdict for each in found.trends] == [trend]
    if large == -0.6:  # 1.6 lies 11/19 of the way from 1.875 to 1.4
        assert tuple(found.compute_ratio(found.primary[0])) == (pytest.approx(16 ** (11 / 19) / 16), False)


@pytest.mark.parametrize(
    ("paper", "chars_seen", "arm", "words"),
    [
        (shifted(-0.02), 500, "paper", "better than baseline: -1.00% in bits per byte (-1.23% to -0.77%)"),
        (shifted(0.02), 2000, "baseline", "Each other arm is worse"),
        (shifted(0.001), 2000, "paper", "paper is cheaper, at 50% of the FLOPs"),
        (shifted(-0.001), 500, "baseline", "None is cheaper either"),
        (shifted(-0.001), 1020, "baseline", "None is cheaper either"),
        ([1.98, 2.04, 2.1], 2000, "baseline", "A saving counts only if"),
        ([1.92, 1.96, 2.0], 2000, "paper", "seeds would settle it"),
        ([1.5], 2000, None, "one seed is too few"),
    ],
)
def test_the_decision_takes_the_better_arm_and_else_the_cheaper(findings, paper, chars_seen, arm, words):
    (advice,) = advise(findings(paper, more=for_paper(training={"flops": 1e9, "chars_seen": chars_seen})))
    assert advice.arm == arm
    assert words in advice.reason


def test_each_source_has_a_config_that_trains_its_choice_while_there_is_one(findings, tmp_path):
    sources = ["python-stdlib", {"name": "again", "source": "python-stdlib"}]
    found = findings(shifted(-0.02), sources=sources)
    write_data_files(found, advise(found))
    decision = json.loads((tmp_path / "verdicts.json").read_text())["decision"]
    assert {source: (own["arm"], own["vocab_size"]) for source, own in decision.items()} == dict.fromkeys(
        ["python-stdlib", "again"], ("paper", 4096)
    )
    for name in ("winner.yaml", "winner-again.yaml"):
        run = describe_run(tmp_path / name)
        assert (run.data.codec, run.budget.chars, run.data.tuning) == ("paper", 1000, False)
    found = findings([], sources=sources, seeds=[1])
    write_data_files(found, advise(found))
    assert not list(tmp_path.glob("winner*"))


def compound_with(num_endings):
    """With the empty prefix and ending: 1,000 prefixes × 1,000 bases × 3 cases × (1 + num_endings) ids."""
    letters = "".join(map(chr, range(0x4E00, 0x4E00 + 1000 - 258)))
    pairs = tuple(first + second for first in letters[:2] for second in letters)
    vocabulary = Vocabulary(letters, (), frozenset(), prefixes=pairs[:999], endings=pairs[:num_endings])
    return CompoundTokenizer(Codec.preset("compound"), vocabulary)


@pytest.mark.parametrize(
    ("codec", "num_endings", "words"),
    [
        ("phrases", None, "in stock transformers and vLLM, and in llama.cpp."),
        ("paper", None, "in vLLM with fz's plugin; not in llama.cpp."),
        ("compound", 713, "in vLLM with fz's plugin; not in llama.cpp."),  # 2,142 M ids; 2³¹ − 2²² is 2,143.3 M
        ("compound", 714, "not in vLLM, for which it has too many ids."),
        ("compound", None, "unless word endings give it too many ids"),  # the tokenizer is gone
    ],
)
def test_the_decision_says_where_its_own_tokenizer_can_be_served(findings, codec, num_endings, words):
    found = findings(shifted(-0.02), codecs=["baseline", codec])
    if num_endings:
        compound_with(num_endings).save(found.primary[0].arm.results[0].run.folder / "tokenizer")
    assert words in advise(found)[0].serving
