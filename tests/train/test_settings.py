"""Each setting takes effect or is refused by name, and the defaults are sound."""

import json

import pytest
from commands import checkpoint, fit_arguments

from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.errors import FzError
from fz.train.config import describe_run


@pytest.fixture
def stored(tokenizers, tmp_path):
    tokenizers["baseline"].save(tmp_path / "stored")
    return str(tmp_path / "stored")


def test_a_later_size_replaces_the_dimensions_of_a_config():
    assert describe_run("starter", {"model.size": "small"}).model == describe_run("modern").model
    assert describe_run("starter", {"model.size": "small", "model.num_layers": 2}).model.num_layers == 2


def test_a_later_budget_replaces_an_earlier_one():
    run = describe_run("starter", {"budget.chars": 900})
    assert (run.budget.chars, run.trainer.max_steps) == (900, None)
    run = describe_run({"budget.chars": 900}, {"trainer.max_steps": 7})
    assert (run.budget.chars, run.trainer.max_steps) == (None, 7)


def test_a_later_codec_or_tokenizer_replaces_the_other(stored):
    assert describe_run("starter", {"data.tokenizer": stored}).data.tokenizer == stored
    assert describe_run({"data.tokenizer": stored}, {"data.codec": "dense"}).data.tokenizer is None


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"data.tokenizer": "STORED", "data.vocab_size": 500}, "data.vocab_size"),
        ({"data.tokenizer": "STORED", "data.codec": "dense"}, "data.codec"),
        ({"data.tokenizer": "STORED", "data.normalize": False}, "data.normalize"),
        ({"data.codec": "bytes", "data.vocab_size": 500}, "data.vocab_size"),
        ({"budget.chars": 900, "trainer.max_steps": 7}, "trainer.max_steps"),
        ({"model.gradient_clip": 1, "trainer.gradient_clip_val": 2}, "trainer.gradient_clip_val"),
    ],
)
def test_a_setting_that_could_have_no_effect_is_refused(settings, named, stored):
    with pytest.raises(FzError, match=named):
        describe_run({name: stored if value == "STORED" else value for name, value in settings.items()})


def test_a_vocabulary_size_beside_a_stored_tokenizer_is_refused_for_shards(refused, stored, corpus_file):
    assert "vocab_size" in refused("tokenize", corpus_file, "--tokenizer", stored, "--vocab_size=500", "--output=out")


@pytest.mark.parametrize("text", ["model: {width: 64}\ndata: {}\nmodel: {dropout: 0}", "data:\n  model: 1\n  model: 2"])
def test_a_key_given_twice_is_refused(text, tmp_path):
    (tmp_path / "twice.yaml").write_text(text)
    with pytest.raises(FzError, match=r"model.* twice"):
        describe_run(tmp_path / "twice.yaml")


@pytest.mark.parametrize(("asked", "expected"), [(None, 0.25), (0.0, 0.0)])
def test_init_from_keeps_the_dropout_of_its_model(asked, expected, fz, corpus_file, tmp_path):
    assert fz(*fit_arguments(corpus_file, "first", model__dropout=0.25, trainer__max_steps=1)).status == 0
    arguments = fit_arguments(corpus_file, "second", init_from="first", model__dropout=asked, trainer__max_steps=1)
    assert fz(*arguments).status == 0
    assert checkpoint(tmp_path / "second")["fz"]["network"]["resid_pdrop"] == expected


def test_init_from_refuses_dimensions_that_its_model_lacks(finished_run):
    with pytest.raises(FzError, match=r"model\.width cannot be 64"):
        describe_run({"init_from": finished_run, "data.context_length": 48, "model.width": 64})


def test_without_a_budget_a_run_ends_at_four_passes(fz, corpus_file, tmp_path):
    changes = {"trainer__max_steps": None, "trainer__val_check_interval": 1000, "checkpoint__every_steps": 1000}
    assert fz(*fit_arguments(corpus_file, "run", data__max_documents=20, **changes)).status == 0
    training = json.loads((tmp_path / "run" / "evaluation.json").read_text())["training"]
    passes = training["chars_seen"] / stage(Source(source=str(corpus_file), max_documents=20)).train.num_chars
    assert 4 <= passes < 4 * (1 + 1.5 / training["steps"])
