import json

import pytest

from fz.codec import Codec, Tokenizer
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.data.vocabulary_costs import count_variants, measure_vocabulary
from fz.tokenizers.learning import read_training_text


def measure(training, held_out, preset):
    codec = Codec.preset(preset)
    text = read_training_text(training, codec, nfc=True)
    return measure_vocabulary(text, lambda: training, lambda: held_out, codec, 600)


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
