import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from fz import eval as fz_eval
from fz.eval import (
    Generation,
    collapse_start,
    describe_generation,
    is_empty,
    parses,
    repetition_rate,
    text_cycle,
    valid_lines,
)
from fz.eval.likelihood import DocumentScore
from fz.eval.tasks.generation import choose_prompts

PROMPT = "def f(x):\n"


def generation(text="", stop_reason="sep", *, malformed=False, tokens=0, chars=0):
    return Generation(PROMPT, text, stop_reason, malformed, tokens, chars, [])


def measured(metric, generations):
    metric.update(generations)
    return metric.compute()


@pytest.mark.parametrize(
    ("ids", "start"),
    [
        ([], None),
        ([7, 7, 7], None),
        ([7, 7, 7, 7], 0),
        ([1, 2, *[3, 4] * 3, 3], None),
        ([1, 2, *[3, 4] * 4, 9], 2),
        ([99, *list(range(20)) * 4], 1),
        ([99, *list(range(20)) * 3], None),
        (list(range(21)) * 9, None),
        ([5, 1, 1, 1, 1, 2, 2, 2, 2], 1),
    ],
)
def test_collapse_start(ids, start):
    assert collapse_start(ids) == start


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("", 0),
        ("word", 0),
        ("a b c d e", 0),
        ("a a a", (1 / 2 + 0 + 0) / 3),
        ("A b\na B a\tb", (3 / 5 + 2 / 4 + 1 / 3) / 3),
    ],
)
def test_repetition_rate(text, rate):
    assert repetition_rate(text) == pytest.approx(rate)


def test_matched_repetition_reads_exactly_32_words_and_counts_who_has_them():
    distinct = " ".join(map(str, range(32)))
    texts = ["a " * 31, "a " * 32, distinct + " a" * 50]
    expected = 100 * (30 / 31 + 29 / 30 + 28 / 29) / 3 / 2
    assert measured(fz_eval.MatchedRepetitionRate(), list(map(generation, texts))) == pytest.approx(
        {"repetition_matched_pct": expected, "repetition_matched_count": 2}
    )
    assert measured(fz_eval.MatchedRepetitionRate(), [generation("a")]) == {}


def test_empty_means_whitespace_and_operators_only():
    assert [is_empty(text) for text in ("", " \n\t\u3000", "\ue100\ue000 ", ".")] == [True, True, True, False]


@pytest.mark.parametrize("source", ["(" * 10_000, "-" * 100_000 + "1", "a" + ".b" * 50_000, "a\0", "'\ud800'", "def"])
def test_whatever_the_parser_raises_is_a_failure(source):
    assert not parses(source)


def test_parsing_is_silent_and_runs_nothing(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert parses(f"open({str(tmp_path / 'ran')!r}, 'w'); '\\d'; 1if 1else 2")
    assert not caught
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "finished", "count"),
    [
        ("", True, 0),
        ("    a = 1\n    b = (2,", False, 1),
        ("    a = 1\n    return a", False, 1),
        ("    a = 1\n    return a", True, 2),
        ("    a = (1,\n    2)\n    if a:\n", False, 2),
        ("return x\n", True, 0),
    ],
)
def test_valid_lines(text, finished, count):
    assert valid_lines(PROMPT, text, finished=finished) == count


def test_each_metric_averages_its_measure():
    generations = [
        generation("    return x\n", tokens=4, chars=13),
        generation("    x x x x\n", "collapse", tokens=1, chars=3),
        generation("    pass\n    pass\n", "collapse", tokens=0, chars=0),
        generation(" ", malformed=True, tokens=3, chars=0),
    ]
    expected = {
        fz_eval.CollapseRate: {"collapsed_pct": 50},
        fz_eval.LengthBeforeCollapse: {"tokens_pre_collapse": 2, "chars_pre_collapse": 4},
        fz_eval.EmptyRate: {"empty_pct": 25},
        fz_eval.MalformedRate: {"malformed_pct": 25},
        fz_eval.RepetitionRate: {"repetition_pct": 100 * (2 / 3 + 1 / 2) / 3 / 4},
        fz_eval.SyntaxSuccess: {"syntax_success_pct": 25},
        fz_eval.ValidLines: {"valid_lines": 3 / 4},
    }
    for kind, figures in expected.items():
        assert measured(kind(), generations) == pytest.approx(figures)


def test_a_malformed_generation_fails_the_syntax_test_although_what_is_left_of_it_parses():
    generations = [generation("    return x\n", malformed=True), generation("    return x\n")]
    assert measured(fz_eval.SyntaxSuccess(), generations) == {"syntax_success_pct": 50}
    assert measured(fz_eval.ValidLines(), generations) == {"valid_lines": 0.5}


@pytest.mark.parametrize(
    ("text", "cycle"),
    [
        ("", None),
        ("x" + " " * 31 + "1000000...", None),
        ("x" + "-" * 99, range(1, 33)),
        ("So:" + "again and " * 3 + "again and", None),
        ("So:" + "again and " * 9, range(3, 43)),
        ("".join(map(chr, range(200, 280))) * 4, range(320)),
        ("".join(map(chr, range(200, 281))) * 9, None),
    ],
)
def test_a_cycle_in_text(text, cycle):
    assert text_cycle(text) == cycle


def test_a_cut_instruction_is_malformed_only_where_the_model_ended(tokenizers):
    tokenizer = tokenizers["paper"]
    ids = tokenizer.encode(" value Name")[:-1]
    reasons = ["sep", "max_new_tokens", "collapse"]
    assert [describe_generation(tokenizer, "x", ids, reason).malformed for reason in reasons] == [True, False, False]
    assert describe_generation(tokenizer, "x", [*ids, *tokenizer.encode("12")], "max_new_tokens").malformed


def test_length_before_collapse_ends_at_the_first_copy(tokenizers):
    ids = tokenizers["paper"].encode(" Name" + " value" * 4)
    found = describe_generation(tokenizers["paper"], "x", ids, "collapse")
    assert (found.tokens_pre_collapse, found.chars_pre_collapse, found.text) == (2, 5, " Name" + " value" * 4)


def test_intervals_agree_with_scipy():
    rate, length = fz_eval.CollapseRate(), fz_eval.LengthBeforeCollapse()
    rate.update([generation(stop_reason="collapse")] * 3 + [generation()] * 17)
    wilson = stats.binomtest(3, 20).proportion_ci(method="wilson")
    assert rate.intervals()["collapsed_pct"] == pytest.approx((100 * wilson.low, 100 * wilson.high))
    counts = [40, 55, 61, 38, 70]
    length.update([generation(tokens=count) for count in counts])
    student = stats.ttest_1samp(counts, 0).confidence_interval()
    assert length.intervals()["tokens_pre_collapse"] == pytest.approx(tuple(student))


def test_likelihood_follows_its_definitions():
    figures = measured(fz_eval.Likelihood(), [DocumentScore(6.0, 3, 10, 12), DocumentScore(4.0, 2, 10, 13)])
    assert figures["token_loss"] == 2
    assert figures["token_ppl"] == pytest.approx(math.e**2)
    assert figures["chars_per_token"] == 4
    assert figures["char_ppl"] == pytest.approx(math.exp(2 / 4))  # the paper's formula
    assert figures["bits_per_byte"] == pytest.approx(10 / 25 / math.log(2))


def test_the_likelihood_interval_covers_the_truth_about_95_times_in_100():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        sizes = random.integers(50, 500, 60)
        metric = fz_eval.Likelihood()
        metric.update([DocumentScore(n * random.normal(3, 0.5), n, n, n) for n in sizes.tolist()])
        low, high = metric.intervals()["token_loss"]
        covered += low <= 3 <= high
    assert 368 <= covered <= 392


def test_sums_stay_exact_whatever_the_module_is_cast_to():
    metric = fz_eval.Likelihood().to("meta", torch.float16)
    metric.update([DocumentScore(2.0**30, 2**30, 2**30, 2**30)])
    for _ in range(10):
        metric.update([DocumentScore(1.0, 1, 1, 1)])
    assert metric.compute()["num_tokens"] == 2**30 + 10
    assert (metric.sums.device.type, metric.sums.dtype) == ("cpu", torch.float64)


def test_code_prompts_are_whole_dedented_def_lines():
    code = "class A:\n    def f(self) -> int:\ndef g(a,\n      b):\n  '''def h is:\n'''\ndef f(self) -> int:\n"
    assert choose_prompts([code.replace("\n", "\r\n")], 10, python=True) == ["def f(self) -> int:\n"]
    assert choose_prompts([code], 10, python=True) == ["def f(self) -> int:\n"]


def test_prose_prompts_end_before_the_last_space_of_50_characters():
    first = "The quick brown fox jumps over the lazy dog and keeps running."
    second = "人人生而自由，在尊严和权利上一律平等。" * 3
    prompts = choose_prompts([f"{first}\n\nHeading\n\n{second}"], 10, python=False)
    assert set(prompts) == {"The quick brown fox jumps over the lazy dog and", second[:44]}
