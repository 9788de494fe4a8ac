import inspect
import json
from dataclasses import replace

import pytest
import yaml
from hypothesis import given
from samples import HARD_TEXTS, python_documents, tricky_text
from small_models import sentencepiece_model
from tokenizers import BertWordPieceTokenizer

from fz.codec import Codec, Tokenizer
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.models.architectures import untrained_model
from fz.models.network import network_of
from fz.models.settings import ModelSettings, estimated_flops
from fz.study.definition import load_study
from fz.study.shortlist import count_variants, measure_exhaustion, measure_tokenizer
from fz.tokenizers.bpe import tokenizer_of
from fz.tokenizers.learning import merges
from fz.tokenizers.learning.merges import MergeLearner
from fz.tokenizers.learning.vocabulary import learn_vocabulary, read_training_text
from fz.tokenizers.vocabulary import Vocabulary


def measure(training, held_out, preset):
    codec = Codec.parse(preset)
    text = read_training_text(training, codec, nfc=True)
    row = measure_tokenizer(Tokenizer.train(training, codec, 600), lambda: training, lambda: held_out, ModelSettings())
    return replace(row, **measure_exhaustion(text, lambda: held_out, codec))


def test_figures_for_a_corpus_small_enough_to_count_by_hand():
    baseline, paper = (measure(["ab"] * 3 + ["Ab"] * 2, ["Ab", "ab", "ab"], name) for name in ("baseline", "paper"))
    assert baseline.exhaustion_vocab == 258 + len(["A", "a", "b", "ab", "Ab"])
    assert paper.exhaustion_vocab == 258 + 256 + 17 + len(["a", "b", "ab", "CAPITALIZE(0)"])
    assert (baseline.exhaustion_chars_per_token, paper.exhaustion_chars_per_token) == (6 / 3, 6 / 4)
    assert (baseline.operator_tokens_pct, paper.operator_tokens_pct) == (0, 25)
    assert (baseline.variant_entries_pct, paper.variant_entries_pct) == (pytest.approx(100 * 2 / 263), 0)


def test_bytes_per_token_and_idle_entries_for_a_corpus_small_enough_to_count_by_hand():
    row = measure(["éa"] * 10 + ["b"] * 9 + ["e"], ["éa"], "baseline")  # the entries: é, a, éa, b, e
    assert (row.chars_per_token, row.bytes_per_token) == (2, 3)
    assert (row.upper_bytes_per_token, row.unaccented_bytes_per_token) == (1, 1)  # three byte tokens; e and a
    assert (row.unused_entries, row.rare_entries) == (len(["é", "a"]), len(["b", "e"]))


def test_a_compound_position_is_one_token_and_uses_three_entries():
    row = measure(["ab, cd"] * 10 + ["Cd"], ["ab, cd"], {"preset": "compound", "prefix_words": 0})
    assert row.bytes_per_token == len("ab, cd") / len(["ab", ", cd"])
    assert (row.unused_entries, row.rare_entries) == (len([*"abcd, ", "UPPER"]), len(["TITLE"]))


def test_phrases_are_measured_on_running_text_and_have_no_exhaustion(fz, corpus_file):
    arguments = ["vocab", corpus_file, "--codecs", "dense", "--vocab_size", 700]
    row, corpus = json.loads(fz(*arguments, "--json").out)["dense"], stage(Source(source=str(corpus_file)))
    tokenizer, held_out = Tokenizer.train(corpus.train.documents(), "dense", 700), list(corpus.validation.documents())
    num_tokens = sum(len(tokenizer.encode(text)) for text in held_out)
    assert row["bytes_per_token"] == len("".join(held_out).encode()) / num_tokens
    assert row["exhaustion_vocab"] is row["exhaustion_vocab_change_pct"] is None
    table = fz(*arguments).out
    assert f"{row['bytes_per_token']:.3f} {row['bytes_per_token_change_pct']:+5.1f}%" in table
    assert "dense does without capitalize" in table


def test_variants_differ_in_case_or_accents_only():
    assert count_variants(["cafe", "Café", "CAFE", " cafe", "1", "क", "कि"], Codec.preset("baseline")) == 2
    assert count_variants(["\ue100\ue000the", "the", "\ue200\ue000\ue003the", "\ue100\ue000"], Codec()) == 1


def test_the_table_agrees_with_tokenizers_trained_one_by_one(fz, corpus_file, tmp_path):
    result = fz(
        "vocab",
        corpus_file,
        "--codecs",
        "hybrid,{repeat: false, serialize: false}",
        "--vocab_size",
        640,
        "--json",
        "--plot",
    )
    rows, corpus = json.loads(result.out), stage(Source(source=str(corpus_file)))
    held_out = list(corpus.validation.documents())
    for name, codec in zip(rows, ["hybrid", Codec(repeat=False, serialize=False)], strict=True):
        for key, size in [("chars_per_token", 640), ("exhaustion_chars_per_token", 4_096_000)]:
            tokenizer = Tokenizer.train(corpus.train.documents(), codec, size)
            assert rows[name][key] == sum(map(len, held_out)) / sum(len(tokenizer.encode(text)) for text in held_out)
        assert rows[name]["exhaustion_vocab"] == tokenizer.vocab_size > 640
    assert (tmp_path / "vocab.png").read_bytes().startswith(b"\x89PNG")


def test_sizes_and_codecs_that_share_a_learner_get_the_vocabularies_that_they_get_alone(monkeypatch):
    runs, train, learner = [], merges._train, MergeLearner()
    monkeypatch.setattr(merges, "_train", lambda *arguments: runs.append(1) or train(*arguments))
    for codec in map(Codec.parse, ["baseline", "paper", "phrases", {"preset": "compound", "endings": 0}]):
        text = read_training_text([inspect.getsource(inspect)[:30_000]], codec, nfc=True)
        alone = {size: learn_vocabulary(text, codec, size) for size in (900, 1200, 800)}
        assert len(alone[800].merges) < len(alone[900].merges) < len(alone[1200].merges)
        runs.clear()
        assert {size: learn_vocabulary(text, codec, size, learner) for size in alone} == alone
        assert 0 < len(runs) < len(alone)


def test_mistakes_are_refused_before_any_work(refused):
    assert "Unknown codec preset 'papr'" in refused("vocab", "missing", "--codecs", "papr")
    assert "too small" in refused("vocab", "missing", "--vocab_size", 300)
    assert ".png" in refused("vocab", "missing", "--plot", "curves.doc")


def test_tokenizer_train_saves_and_replaces_only_on_request(fz, refused, corpus_file, tmp_path):
    arguments = ["tokenizer", "train", corpus_file, "--vocab_size", 640, "--output", "out"]
    assert fz(*arguments, "--codec", "compact").status == 0
    assert "--overwrite" in refused(*arguments)
    assert repr(Tokenizer.load(tmp_path / "out")) == "Tokenizer(codec=compact, vocab_size=640)"
    assert fz(*arguments, "--overwrite").status == 0
    assert Tokenizer.load(tmp_path / "out").codec == Codec()


def test_a_shortlist_has_each_size_and_outside_tokenizers_and_ends_in_a_study(fz, corpus_file, tmp_path, monkeypatch):
    (tmp_path / "llama.model").write_bytes(sentencepiece_model())
    learner = BertWordPieceTokenizer()
    learner.train_from_iterator(python_documents(5), 300, show_progress=False)
    learner.save("bert.json")
    arguments = ["vocab", corpus_file, "--codecs=bytes,compound", "--vocab_size=350,400", "--model_size=tiny"]
    arguments.append("--tokenizers=llama.model,bert.json")
    rows = json.loads(fz(*arguments, "--json", "--plot").out)
    assert list(rows) == ["bytes@350", "bytes@400", "compound@350", "compound@400", "llama.model", "bert.json"]
    assert [row["lossless"] for row in rows.values()] == [True] * 5 + [False]
    # 4 layers of width 192, 258 entries and a context of 512, at one byte a token.
    assert rows["bytes@350"]["flops_per_byte"] == 6 * (4 * 12 * 192**2 + 258 * 192) + 12 * 4 * 192 * 512
    monkeypatch.setattr(
        "fz.study.shortlist.measure_exhaustion", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt)
    )
    table, _, study = fz(*arguments).out.partition("shortlist.yaml`:")
    assert "compound@400" in table
    (tmp_path / "shortlist.yaml").write_text(study)
    assert yaml.safe_load(study)["codecs"][:2] == ["baseline", "compound"]
    assert [arm.tokenizer for arm in load_study("shortlist.yaml").arms] == [
        None,
        None,
        str(tmp_path / "llama.model"),
        None,
    ]


@pytest.mark.parametrize("name", ["baseline", "compound"])
def test_the_estimated_cost_is_that_of_the_real_network(name):
    tokenizer, settings = Tokenizer.train(python_documents(5), name, 400), ModelSettings(size="tiny")
    network = network_of(untrained_model(settings, tokenizer, 64), tokenizer)
    assert estimated_flops(*settings.dimensions()[:2], tokenizer.part_sizes, 64) == network.flops_per_token(64)


@pytest.fixture(scope="module")
def controls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("controls")
    for name in ("bytes", "unigram"):
        Tokenizer.train(python_documents(30) + HARD_TEXTS, name, 500, normalize=False).save(folder / name)
    return [Tokenizer.load(folder / name) for name in ("bytes", "unigram")]


@given(tricky_text)
def test_the_controls_lose_nothing_and_bytes_are_bytes(controls, text):
    text += HARD_TEXTS[5]
    assert controls[0].encode(text) == [2 + byte for byte in text.encode()]
    assert controls[1].decode(ids := controls[1].encode(text)) == text
    assert min(ids) > 1


def test_unigram_takes_the_likeliest_spelling_and_not_the_longest_match():
    scores = (("a", -3.0), ("b", -3.0), ("c", -5.0), ("ab", -2.0), ("bc", -2.0))
    tokenizer = tokenizer_of(Codec.preset("unigram"), Vocabulary("", (), frozenset(), scores=scores))
    assert [tokenizer.decode([token]) for token in tokenizer.encode("abc")] == ["a", "bc"]
