import numpy as np
import pytest
from scipy import stats

from fz.study.verdicts.comparison import compare_codecs
from fz.study.verdicts.findings import evidence, headline
from fz.study.verdicts.significance import Summary, holm, summarize, welch


def scores(key="bits_per_byte", **codecs):
    return {"text": {codec: [{key: value} for value in values] for codec, values in codecs.items()}}


def only(comparisons, key="bits_per_byte", codec="paper"):
    (found,) = [c for c in comparisons if c.measure.key == key and c.codec == codec]
    return found


@pytest.mark.filterwarnings("ignore:Precision loss")
@pytest.mark.parametrize(
    ("sample", "reference"),
    [
        ([2.01, 2.03, 1.99], [2.05, 2.06, 2.08]),
        ([1.0, 4.0], [2.0, 2.5, 2.25, 9.0, 3.0]),
        ([0.0, 0.0, 0.0], [1.0, 2.0, 4.0]),
    ],
)
def test_welch_agrees_with_scipy(sample, reference):
    expected = stats.ttest_ind(sample, reference, equal_var=False)
    test = welch(summarize(sample), summarize(reference))
    assert (test.low, test.high, test.p) == pytest.approx((*expected.confidence_interval(), expected.pvalue))


def test_the_papers_syntax_gain_is_within_chance():
    test = welch(Summary(9.12, 1.22, 5), Summary(7.70, 2.63, 5))
    expected = stats.ttest_ind_from_stats(9.12, 1.22, 5, 7.70, 2.63, 5, equal_var=False)
    assert test.p == pytest.approx(expected.pvalue)
    assert round(test.p, 1) == 0.3
    assert test.low < 0 < test.high


def test_holm_steps_down_and_keeps_the_order():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.7, 0.6]) == [1, 1]
    assert holm([]) == []


@pytest.mark.parametrize("num_seeds", [3, 5])
def test_a_study_with_no_true_difference_declares_one_about_once_in_twenty(num_seeds):
    random = np.random.default_rng(0)
    spreads = {"baseline": 0.01, "paper": 0.01, "compact": 0.005, "hybrid": 0.02}
    primary = secondary = uncorrected = 0
    for _ in range(600):
        study = {
            source: {
                codec: [
                    {"bits_per_byte": bits, "repetition_pct": repetition}
                    for bits, repetition in random.normal(2, spread, (num_seeds, 2)).tolist()
                ]
                for codec, spread in spreads.items()
            }
            for source in ("code", "prose")
        }
        comparisons = compare_codecs(study)
        declared = {c.measure.key for c in comparisons if c.verdict in ("better", "worse")}
        primary += "bits_per_byte" in declared
        secondary += "repetition_pct" in declared
        uncorrected += any(c.test.p <= 0.05 for c in comparisons if c.measure.key == "bits_per_byte")
    assert 0 < primary / 600 <= 0.065  # 5%, and the simulation's own error
    assert 0 < secondary / 600 <= 0.065
    assert uncorrected / 600 > 0.15


@pytest.mark.parametrize(
    ("key", "values", "verdict"),
    [
        ("bits_per_byte", [1.0, 1.1, 1.2], "better"),
        ("bits_per_byte", [3.0, 3.1, 3.2], "worse"),
        ("bits_per_byte", [2.0, 2.1, 2.3], "not distinguishable"),
        ("syntax_success_pct", [3.0, 3.1, 3.2], "better"),
        ("repetition_pct", [3.0, 3.1, 3.2], "worse"),
        ("token_loss", [1.0, 1.1, 1.2], "no verdict"),
        ("token_ppl", [1.0, 1.1, 1.2], "no verdict"),
        ("chars_pre_collapse", [3.0, 3.1, 3.2], "no verdict"),
    ],
)
def test_the_verdict_follows_the_metrics_direction(key, values, verdict):
    assert only(compare_codecs(scores(key, baseline=[2.0, 2.1, 2.2], paper=values)), key).verdict == verdict


@pytest.mark.parametrize(
    ("codecs", "why"),
    [
        ({"baseline": [2.0, 2.1], "paper": [1.0]}, "one seed"),
        ({"baseline": [2.0, 2.1], "paper": []}, "no finished run of paper"),
        ({"baseline": [], "paper": [2.0, 2.1]}, "no finished run of baseline"),
        ({"compact": [1.0, 1.1], "paper": [2.0, 2.1]}, "has no baseline"),
        ({"baseline": [0.1] * 3, "paper": [0.2] * 3}, "no spread"),
        ({"baseline": [0.3, 0.1 + 0.2], "paper": [0.2] * 2}, "no spread"),
        ({"baseline": [0.0] * 3, "paper": [0.0] * 3}, "the same in every run"),
    ],
)
def test_what_cannot_be_tested_gets_no_verdict_and_a_reason(codecs, why):
    comparison = only(compare_codecs(scores(**codecs)))
    assert comparison.verdict == "no verdict"
    assert why in headline(comparison)


def test_correction_spans_sources_and_an_interval_that_disagrees_is_explained():
    code = scores(baseline=[2.0, 2.1, 2.2], paper=[1.75, 1.85, 1.95])["text"]  # p = 0.038
    prose = scores(baseline=[2.0, 2.1, 2.2], paper=[2.0, 2.1, 2.3])["text"]
    assert compare_codecs({"code": code})[0].verdict == "better"
    both = compare_codecs({"code": code, "prose": prose})[0]
    assert both.test.high < 0
    assert both.corrected_p == pytest.approx(2 * both.test.p)
    assert both.verdict == "not distinguishable"
    assert "The interval excludes zero, but" in evidence(both)
