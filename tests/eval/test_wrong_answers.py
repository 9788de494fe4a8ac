"""Inputs on which a score would look sound and be wrong: lost text, leaks, scripts without spaces."""

import json
import random

import pytest
from commands import fit_arguments
from made_up_files import jsonl
from samples import python_documents
from small_models import outside_tokenizer, random_model
from study.made_up_runs import finish, write_study
from tokenizers import ByteLevelBPETokenizer, normalizers

import fz as package
from fz.codec import Codec, Tokenizer
from fz.data.evaluation_spans import scored_spans
from fz.data.sources.source import HUB_DATASETS, Source
from fz.data.staged.staging import stage
from fz.eval import repetition_rate, score_documents
from fz.models.network import network_of
from fz.study.definition import load_study


def test_a_tokenizer_that_drops_line_ends_is_found_out_in_the_run_and_its_card(fz, corpus_file, tmp_path):
    learner = ByteLevelBPETokenizer()
    learner.normalizer = normalizers.Replace("\n", "")
    learner.train_from_iterator(python_documents(10), 400, special_tokens=["</s>"], show_progress=False)
    learner.save("lossy.json")
    assert "loses white space" in fz(*fit_arguments(corpus_file, "run", data__tokenizer="lossy.json")).err
    scores, text = json.loads((tmp_path / "run" / "evaluation.json").read_text()), "".join(python_documents(160))
    assert scores["lossless"] is False
    assert scores["lost_pct"] == pytest.approx(100 * text.count("\n") / len(text), rel=0.3)
    assert fz("export", "run", "out").status == 0
    assert "**The tokenizer loses white space" in (tmp_path / "out" / "README.md").read_text()


def test_an_arm_that_loses_text_gets_no_verdict_however_well_it_scores(tmp_path):
    config = write_study(tmp_path, codecs=["baseline", "paper", {"name": "t5", "tokenizer": "owner/t5"}])
    for run in load_study(config, tmp_path).runs:
        lost = {"lossless": False, "lost_pct": 90.0} if run.arm.name == "t5" else {"lossless": True}
        finish(run, {"baseline": 2.0, "paper": 1.8, "t5": 0.3}[run.arm.name] + run.seed / 1000, **lost)
    result = package.compare(config, run_dir=tmp_path, report_only=True)
    assert [verdict["verdict"] for verdict in result.verdicts] == ["better", "none"]
    assert "the tokenizer of t5 loses text: at least 90%" in result.report.read_text()


@pytest.mark.parametrize("kind", ["copies", "near-copies", "short near-copies", "others"])
def test_a_leak_into_a_sources_own_validation_file_is_left_out(kind, fz, tmp_path):
    draw, length = random.Random(0), 12 if "short" in kind else 150
    texts = [" ".join(draw.randbytes(3).hex() for _ in range(length)) for _ in range(70)]
    held = texts[60:65] if kind == "others" else texts[:5]
    if "near" in kind:
        held = [text.replace(text.split()[length // 2], "changed") for text in held]
    (tmp_path / "in").mkdir()
    for name, own in (("train", texts[:60]), ("valid", held + texts[65:])):
        (tmp_path / "in" / f"{name}.jsonl").write_bytes(jsonl([{"text": text} for text in own]))
    assert fz(*fit_arguments("in", "run", trainer__max_steps=1, data__max_validation_chars=50_000)).status == 0
    scores = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    assert scores["left_out_pct"] == pytest.approx(0 if kind == "others" else 50, abs=1)


def test_repetition_counts_characters_where_a_script_has_no_spaces():
    # 200 characters in a cycle of 5 have 5 distinct n-grams among 199, 198 and 197.
    assert repetition_rate("今天下大雨" * 40) == pytest.approx(1 - (5 / 199 + 5 / 198 + 5 / 197) / 3)
    assert repetition_rate("今天下大雨，我们不出门。") == 0


def test_a_wide_alphabet_that_fits_is_as_short_as_byte_level_bpe_and_a_capped_one_is_not():
    draw, chars = random.Random(0), [chr(0x4E00 + 7 * rank) for rank in range(1500)]
    texts = ["".join(draw.choices(chars, [1 / (rank + 20) for rank in range(1500)], k=20)) for _ in range(3000)]
    peer = ByteLevelBPETokenizer()
    peer.train_from_iterator(texts[200:], 2000, show_progress=False)
    wide = Tokenizer.train(texts[200:], "baseline", 2000)
    capped = Tokenizer.train(texts[200:], Codec.parse({"preset": "baseline", "wide_alphabet": False}), 2000)
    counts = [sum(map(len, map(own.encode, texts[:200]))) for own in (wide, peer, capped)]
    assert counts[0] <= 1.01 * counts[1] < counts[2]


@pytest.mark.parametrize("name", ["own", "byte-level"])
def test_ids_that_end_inside_a_character_lose_that_character_alone(name, tokenizers):
    tokenizer = tokenizers["baseline"] if name == "own" else outside_tokenizer(name)
    assert tokenizer.decode(tokenizer.encode("雨雪雷")[:-1], errors="ignore") == "雨雪"


def test_instructions_with_fenced_code_are_not_python():
    assert not HUB_DATASETS["python-codes"].is_python


def test_a_cap_on_scoring_never_costs_more_than_none(tokenizers, tmp_path, monkeypatch):
    (tmp_path / "a.jsonl").write_bytes(jsonl([{"text": "".join(python_documents(4, seed))} for seed in range(40)]))
    corpus, tokenizer = stage(Source(source=str(tmp_path / "a.jsonl"), validation_fraction=0.3)), tokenizers["paper"]
    model, sizes = network_of(random_model(tokenizer.vocab_size), tokenizer), []
    monkeypatch.setattr(type(model), "context_length", 1024)
    monkeypatch.setattr(model, "log_probabilities", lambda inputs, _: sizes.append(inputs.numel()) or inputs.float())
    costs = []
    for cap in (2000, None):
        score_documents(model, tokenizer, list(scored_spans(corpus, cap, "validation")))
        costs.append(sum(sizes))
        sizes.clear()
    assert costs[0] <= costs[1]
