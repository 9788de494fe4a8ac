import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fz.data import TextDataModule
from fz.data.evaluation_spans import sample_spans, scored_spans
from fz.data.overlap import repeated_line_share, trained_share
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.eval.likelihood import SPAN_COLUMNS
from fz.eval.tasks.likelihood import uncapped_interval


def prose(num_lines, seed):
    rng = random.Random(seed)
    return "".join(" ".join(f"w{rng.randrange(10**5)}" for _ in range(8)) + "\n" for _ in range(num_lines))


def staged(folder, documents, name="corpus", **settings):
    path = folder / f"{name}.jsonl"
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in documents))
    return stage(Source(source=str(path), **settings))


@pytest.fixture(scope="module")
def books(tmp_path_factory):
    folder, documents = tmp_path_factory.mktemp("books"), [prose(500, seed) for seed in range(60)]
    return folder / "corpus.jsonl", documents, staged(folder, documents)


def test_a_cap_is_spread_over_the_split_alike_for_every_codec(books):
    path, _, corpus = books

    def validated(codec):
        data = TextDataModule(source=str(path), codec=codec, max_validation_chars=20_000)
        return [text for batch in data.val_dataloader() for text in batch]

    texts = validated("paper")
    assert len(texts) >= 20
    assert 19_800 < sum(map(len, texts)) <= 20_000
    assert texts == validated("baseline")
    halves = [half for book in corpus.validation.documents() for half in (book[:10_000], book[-10_000:])]
    assert all(sum(text in half for text in texts) >= 2 for half in halves)


@settings(max_examples=25)
@given(
    cap=st.one_of(st.integers(1, 3000), st.integers(3000, 120_000)),
    seed=st.integers(0, 99),
    kind=st.sampled_from(["books", "rows", "one line"]),
)
def test_spans_keep_the_cap_never_overlap_and_know_where_they_are(cap, seed, kind, tmp_path_factory):
    documents = {
        "books": [prose(400, number) for number in range(5)],
        "rows": prose(1500, 0).splitlines(),
        "one line": ["".join(prose(1500, 0).split())],
    }[kind]
    split = staged(tmp_path_factory.mktemp("spans"), documents, validation_fraction=0.4).train
    spans = list(sample_spans(split, cap, seed=seed))
    assert min(cap, split.num_chars) * 0.85 <= sum(len(span.text) for span in spans) <= cap
    assert [span.number for span in spans] == list(range(len(spans)))
    assert len(spans) >= max(min(cap, 4), cap // 1000) or cap >= split.num_chars
    for span in spans:
        start = span.start - len(span.before)
        assert documents[span.document].startswith(span.before + span.text + span.after, start)
    characters = [(span.document, span.start + at) for span in spans for at in range(len(span.text))]
    assert len(set(characters)) == len(characters)
    assert len({span.cluster for span in spans}) == (
        len(spans) if kind == "one line" else len({span.document for span in spans})
    )


def test_the_start_and_the_end_of_a_document_are_scored_as_often_as_its_middle(tmp_path):
    split = staged(tmp_path, [prose(300, seed)[:16_000] for seed in range(32)]).whole  # each is four strata long
    counts = np.zeros(16_000)
    for seed in range(160):
        for span in sample_spans(split, 128_000, seed=seed):
            counts[span.start : span.start + len(span.text)] += 1
    assert counts.reshape(20, 800).mean(1) / (160 * 32) == pytest.approx([0.25] * 20, abs=0.025)


def test_the_interval_for_the_uncapped_score_covers_it_about_95_times_in_100(books):
    _, documents, corpus = books
    rng = np.random.default_rng(0)
    # Books differ, and within one the cost of a character drifts and is noisy.
    costs = [rng.uniform(1, 2) + np.linspace(0, 0.3, len(text)) + rng.normal(0, 2, len(text)) for text in documents]
    split, covered = corpus.train, 0
    held_out = [costs[span.document] for span in sample_spans(split, None)]
    truth = sum(map(np.sum, held_out)) / split.num_chars / np.log(2)
    for seed in range(100):
        spans = list(sample_spans(split, 128_000, seed=seed))
        rows = np.zeros((len(spans), len(SPAN_COLUMNS)))
        rows[:, SPAN_COLUMNS.index("nll_nats")] = [costs[s.document][s.start :][: len(s.text)].sum() for s in spans]
        rows[:, SPAN_COLUMNS.index("bytes")] = [len(span.text) for span in spans]
        low, high = uncapped_interval(rows, 128_000 / split.num_chars)
        covered += low <= truth <= high
    assert 89 <= covered <= 99


def test_without_a_cap_the_spans_are_the_documents(books):
    _, documents, corpus = books
    assert [span.text for span in scored_spans(corpus, None)] == list(corpus.validation.documents())
    assert [span.text for span in scored_spans(corpus, 10**9, "all")] == documents


def test_trained_text_is_found_however_it_is_cut_or_spaced(tmp_path):
    train = staged(tmp_path, [prose(200, seed) for seed in range(40)]).train
    trained, fresh = next(train.documents()), prose(200, 99)

    def share(documents, cap=None):
        return trained_share(scored_spans(staged(tmp_path, documents, "other"), cap, "all"), train)

    assert share([fresh]) == 0
    assert share([trained]) == share(trained.splitlines()) == share([trained.replace("\n", "  ")], 900) == 1
    assert share([fresh[:3000] + trained[1234:7234] + fresh[3000:6000]]) == pytest.approx(0.5, abs=0.01)
    by_line = staged(tmp_path, trained.splitlines(), "lines").whole
    assert trained_share(scored_spans(staged(tmp_path, [trained], "whole"), None, "all"), by_line) == 1


def test_only_long_lines_count_as_repeated(tmp_path):
    notice, short = "This notice stands at the top of every file.\n", "import os\n"
    documents = [f"{' ' * (seed % 2)}{notice}{short}{prose(5, seed)}" for seed in range(200)]
    corpus = staged(tmp_path, documents)
    held_out = list(corpus.validation.documents())
    expected = sum(text.index(short) for text in held_out) / sum(map(len, held_out))
    assert repeated_line_share(corpus) == pytest.approx(expected)
