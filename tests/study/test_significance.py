import math

import numpy as np
import pytest
from scipy import stats
from study.simulated_studies import (
    BEST_ON_ENGLISH,
    BEST_ON_LIBRARIES,
    BEST_PAIRS,
    FAIR_PAIRS,
    ONE_PAIR,
    Noise,
    power,
    simulate,
    size,
)

from fz.eval.statistics import ratio_error
from fz.study.statistics import Spread, Uncertainty, holm, holm_risks, paired_spread, unpaired_spread
from fz.study.verdicts import seeds_needed


def interval_and_p(spread, sample, reference):
    difference, uncertainty = np.mean(sample) - np.mean(reference), Uncertainty((spread,))
    return (
        difference - uncertainty.half_width(0.05),
        difference + uncertainty.half_width(0.05),
        uncertainty.p_value(difference),
    )


@pytest.mark.filterwarnings("ignore:Precision loss")
@pytest.mark.parametrize(
    ("sample", "reference"),
    [
        ([2.01, 2.03, 1.99], [2.05, 2.06, 2.08]),
        ([1.0, 4.0], [2.0, 2.5, 2.25, 9.0, 3.0]),
        ([0.0, 0.0, 0.0], [1.0, 2.0, 4.0]),
    ],
)
def test_seeds_alone_give_welchs_test(sample, reference):
    expected = stats.ttest_ind(sample, reference, equal_var=False)
    found = interval_and_p(unpaired_spread(sample, reference), sample, reference)
    assert found == pytest.approx((*expected.confidence_interval(), expected.pvalue))


def test_paired_seeds_give_the_paired_test():
    sample, reference = [2.01, 2.13, 1.99], [2.05, 2.16, 2.08]
    expected = stats.ttest_rel(sample, reference)
    found = interval_and_p(paired_spread(sample, reference), sample, reference)
    assert found == pytest.approx((*expected.confidence_interval(), expected.pvalue))


def test_the_narrower_way_counts_at_half_the_risk_and_the_text_adds_in_squares():
    uncertainty = Uncertainty((Spread(1.0, 4), Spread(0.1, 2)), text=Spread(0.2, 10))
    assert uncertainty.half_width(0.05) == pytest.approx(
        math.hypot(6.205 * 0.1, 2.228 * 0.2), rel=1e-3
    )  # from t tables


def test_documents_of_one_size_give_the_standard_error_of_their_ratios():
    ratios = np.array([0.9, 1.0, 0.95, 1.1, 0.85])
    assert ratio_error(7 * ratios, np.full(5, 7.0)) == pytest.approx((stats.sem(ratios), 4))


def test_small_documents_beside_two_large_ones_add_little_freedom():
    reference = np.array([1000.0, 1000.0, *[1.0] * 50])
    assert ratio_error(0.9 * reference, reference)[1] == pytest.approx(2050**2 / 2_000_050 - 1)


def test_holm_steps_down_and_keeps_the_order():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm_risks([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.05 / 3, 0.025, 0.025, 0.0125])
    assert holm([0.7, 0.6]) == [1, 1]
    assert holm([]) == holm_risks([]) == []


def test_an_interval_excludes_zero_exactly_where_the_corrected_test_finds_a_difference():
    random, noise = np.random.default_rng(0), Noise(document_pct=1)
    comparisons = [c for _ in range(60) for c in simulate(random, noise, FAIR_PAIRS, true_pct=-1)]
    excludes = [not c.interval[0] <= 0 <= c.interval[1] for c in comparisons]
    assert excludes == [c.corrected_p <= 0.05 for c in comparisons]
    assert 10 < sum(excludes) < 60


@pytest.mark.parametrize(
    ("noise", "pairs"),
    [
        (Noise(document_pct=3, num_documents=12), ONE_PAIR),
        (Noise((0.2, 0.8, 0.8, 0.2), num_documents=12), FAIR_PAIRS),
        (Noise((0.5,) * 4, shared=0.9, document_pct=1), FAIR_PAIRS),
        (BEST_ON_ENGLISH, BEST_PAIRS),
        (BEST_ON_LIBRARIES, BEST_PAIRS),
    ],
)
def test_a_study_with_no_true_difference_declares_one_at_most_once_in_twenty(noise, pairs):
    assert size(noise, pairs, 400) <= 0.065  # 5%, and the simulation's own error


def test_best_finds_a_true_one_percent_on_english_four_times_in_five():
    assert power(BEST_ON_ENGLISH, BEST_PAIRS, 100) >= 0.8


def test_seeds_alone_would_mistake_the_documents_for_a_difference():
    assert size(Noise(document_pct=3, num_documents=12), ONE_PAIR, 100, with_places=False) > 0.3


def test_pairing_finds_what_a_seeds_choice_of_text_hides():
    noise = Noise((0.8, 0.8), shared=0.99)
    assert power(noise, ONE_PAIR, 100) > 0.9
    assert power(noise, ONE_PAIR, 100, with_places=False) < 0.4


def test_the_seeds_needed_are_about_those_that_give_four_verdicts_in_five():
    random, noise = np.random.default_rng(0), Noise((0.6, 0.6))
    comparisons = [simulate(random, noise, ONE_PAIR, true_pct=-1)[0] for _ in range(100)]
    count = int(np.median([needed for needed in map(seeds_needed, comparisons) if needed]))
    assert 0.65 < power(Noise((0.6, 0.6), num_seeds=count), ONE_PAIR, 200) < 0.95
