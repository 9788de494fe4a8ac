"""Training with other people's tokenizers, and from other people's models."""

import json
import shutil

import pytest
import tokenizers
import torch
import transformers as hf
from commands import MODERN, fit_arguments, logged
from samples import python_documents

from fz.codec import Tokenizer
from fz.models import load_model
from fz.models.network import Network
from fz.models.settings import ModelSettings
from fz.models.transplant import transplant
from fz.tokenizers.hugging_face import trainable_tokenizer
from fz.tokenizers.round_trip import describe_losses

SHAPE = {"vocab_size": 400, "hidden_size": 16, "num_hidden_layers": 1, "intermediate_size": 32}
HEADS = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 8}
FROZEN = {"model__learning_rate": 0, "trainer__max_steps": 1}


def save_tokenizer(folder, normalizer=None):
    learned = tokenizers.ByteLevelBPETokenizer()
    learned.train_from_iterator(python_documents(20), vocab_size=400, special_tokens=["<end>"], show_progress=False)
    backend = tokenizers.Tokenizer.from_str(learned.to_str())
    backend.normalizer = normalizer
    hf.TokenizersBackend(tokenizer_object=backend, eos_token="<end>").save_pretrained(folder)
    return folder


def save_model(config, folder):
    torch.manual_seed(0)
    model = hf.AutoModelForCausalLM.from_config(config)
    model.save_pretrained(save_tokenizer(folder))
    return model


def score(run):
    return json.loads((run / "evaluation.json").read_text())["bits_per_byte"]


def test_a_run_keeps_its_given_tokenizer_and_outlives_its_folder(fz, corpus_file, tmp_path):
    theirs = hf.AutoTokenizer.from_pretrained(save_tokenizer(tmp_path / "theirs"))
    arguments = fit_arguments(corpus_file, "run", data__tokenizer="theirs", evaluation__prompts=2, **MODERN)
    assert "loses" not in fz(*arguments, "--trainer.max_time=00:00:00:00").err
    shutil.rmtree(tmp_path / "theirs")
    assert "Resuming from step 1" in fz(*arguments).err
    model, tokenizer = load_model("run")
    assert (model.config.vocab_size, tokenizer.encode("Café x")) == (400, theirs("Café x").input_ids)
    assert fz("export", "run", "exported").status == 0
    again = json.loads(fz("evaluate", "exported", "--prompts=0", "--json").out)
    assert again["bits_per_byte"] == pytest.approx(score(tmp_path / "run"), rel=1e-5)


def test_a_saved_fz_tokenizer_replaces_the_codec(fz, refused, corpus_file, tokenizers, tmp_path):
    tokenizers["hybrid"].save("mine")
    assert fz(*fit_arguments(corpus_file, "run", data__tokenizer="mine", trainer__max_steps=1)).status == 0
    assert load_model("run")[1].names == tokenizers["hybrid"].names
    assert "does not exist" in refused(*fit_arguments(corpus_file, "other", data__tokenizer="./typo"))
    (tmp_path / "empty").mkdir()
    assert "empty" in refused(*fit_arguments(corpus_file, "other", data__tokenizer="empty"))


@pytest.mark.parametrize(
    ("normalizer", "lost"),
    [
        (tokenizers.normalizers.Lowercase(), "case ('A Café  b' comes back as 'a café  b')"),
        (tokenizers.normalizers.BertNormalizer(), "accents, case ("),
        (tokenizers.normalizers.Replace("  ", " "), "white space ("),
        (tokenizers.normalizers.Replace("b", ""), "some characters ("),
    ],
)
def test_what_a_tokenizer_loses_is_named(normalizer, lost, tmp_path):
    assert describe_losses(trainable_tokenizer(save_tokenizer(tmp_path, normalizer)), ["A Café  b"]).startswith(lost)


@pytest.mark.parametrize(
    "config",
    [
        hf.GPT2Config(vocab_size=400, n_layer=1, n_embd=16, n_head=2, n_positions=48),
        hf.LlamaConfig(**SHAPE, **HEADS, max_position_embeddings=48),
    ],
    ids=["gpt2", "llama"],
)
def test_a_run_starts_from_a_hugging_face_model_with_its_tokenizer_or_a_codec(config, fz, corpus_file, tmp_path):
    save_model(config, tmp_path / "theirs")
    options = ["--source", corpus_file, "--max_validation_chars=2000", "--prompts=0", "--json"]
    before = json.loads(fz("evaluate", "theirs", *options).out)["bits_per_byte"]
    assert "data.tokenizer" in fz(*fit_arguments(corpus_file, "own", init_from="theirs", **FROZEN)).err
    assert score(tmp_path / "own") == pytest.approx(before, rel=1e-5)
    assert "already finished" in fz(*fit_arguments(corpus_file, "own", init_from="theirs", **FROZEN)).err

    arguments = fit_arguments(corpus_file, "codec", init_from="theirs", data__codec="hybrid")
    assert "old tokens that spell it" in fz(*arguments, "--trainer.max_time=00:00:00:00").err
    assert "Resuming from step 1" in fz(*arguments).err
    losses = [loss for _, loss in logged(tmp_path / "codec", "train/loss")]
    assert (load_model("codec")[1].codec.name, losses[-1] < losses[0]) == ("hybrid", True)


def test_each_new_embedding_is_the_mean_of_the_old_tokens_that_spell_it(tmp_path):
    model, old = save_model(hf.LlamaConfig(**SHAPE, **HEADS), tmp_path), trainable_tokenizer(tmp_path)
    new = Tokenizer.train(["Zebra Zebra"] * 9, "compact", 600)
    [zebra], title = new.encode("Zebra"), new.names.index("\ue410")
    before = [model.model.embed_tokens.weight.detach().clone(), model.lm_head.weight.detach().clone()]
    transplant(model, old, new, [])
    assert len(old.encode("Zebra")) > 1
    for was, now in zip(before, [model.model.embed_tokens.weight, model.lm_head.weight], strict=True):
        expected = torch.stack([was[old.encode("Zebra")].mean(0), was[old.sep_id], was.mean(0)])
        torch.testing.assert_close(now[[zebra, new.sep_id, title]], expected)
        assert len(now) == new.vocab_size


@pytest.mark.parametrize(
    "config",
    [
        hf.Gemma2Config(**SHAPE, **HEADS, final_logit_softcapping=0.1),
        hf.GraniteConfig(**SHAPE, **HEADS, logits_scaling=4.0),
        hf.PhiConfig(**SHAPE, num_attention_heads=2),
        hf.LlamaConfig(**SHAPE, **HEADS),
    ],
    ids=["capped", "scaled", "biased", "untied"],
)
def test_a_model_with_other_ends_trains_on_its_own_loss(config):
    model, ids = hf.AutoModelForCausalLM.from_config(config), torch.randint(2, 400, (2, 9))
    found = Network(model).for_training(ModelSettings()).loss(ids[:, :-1], ids[:, 1:])
    assert found.item() == pytest.approx(model(ids, labels=ids).loss.item(), abs=1e-5)
