import json

import pytest
from commands import fit_arguments
from samples import python_documents

from fz.data import summary as briefing
from fz.data.sources.source import Source
from fz.data.staged.staging import stage


def staged(tmp_path, texts):
    path = tmp_path / "rows.jsonl"
    path.write_text("".join(json.dumps({"id": n, "text": text}) + "\n" for n, text in enumerate(texts)))
    return stage(Source(source=str(path)))


def sentences(count):
    return [f"This is the sentence with the number {n}, and it has some length." for n in range(count)]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (sentences(100), []),
        ([f"row {n:03}" for n in range(100)], ["tiny, 7 characters on average"]),
        (sentences(25) * 4, ["75% of its documents repeat another"]),
    ],
)
def test_a_corpus_that_looks_wrong_gets_a_warning(texts, expected, tmp_path):
    warnings = list(briefing.warnings_about(staged(tmp_path, texts)))
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def test_duplicates_are_estimated_in_a_large_corpus(tmp_path, monkeypatch):
    monkeypatch.setattr(briefing, "_SAMPLED_DOCUMENTS", 2000)
    monkeypatch.setattr(briefing, "_CHUNK_DOCUMENTS", 700)
    assert briefing._duplicate_share(staged(tmp_path, sentences(2000) * 4).whole.parts) == pytest.approx(0.75, abs=0.03)


def test_passes_follow_from_the_characters_of_a_step(tmp_path):
    corpus = staged(tmp_path, sentences(100))
    quarter = corpus.train.num_chars / 4

    def said(num_steps):
        return list(briefing.describe_passes(corpus, chars_per_step=quarter, num_steps=num_steps))

    assert said(10) == ["This run makes about 2.5 passes over rows."]
    assert said(float("inf")) == ["One pass over rows takes about 4 steps."]
    assert "far more passes" in said(100)[1]


def test_fit_says_what_it_read_before_it_trains_and_as_text(fz, tmp_path):
    staged(tmp_path, [f"\x1b[2J{text}" for text in python_documents(100)])
    said = fz(*fit_arguments("rows.jsonl", "run", trainer__max_steps=1)).err.partition("Step 1")[0]
    assert "Read rows: 100 documents" in said
    assert "Taken as: the column 'text'" in said
    assert "One begins: '\\x1b[2J# --" in said
    assert "passes over rows" in said
    assert "\x1b" not in said
