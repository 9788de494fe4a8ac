"""`LanguageModel` under a `Trainer` that fz did not make."""

import json
from dataclasses import replace
from pathlib import Path

import lightning as L
import pytest
import torch
from commands import MODERN, fit_arguments, logged
from lightning.pytorch.loggers import CSVLogger

from fz import FzError, evaluate
from fz.data import TextDataModule
from fz.models import LanguageModel, load_model

SHAPE = {"num_layers": 1, "width": 32, "num_heads": 2, "learning_rate": 0.01}
RECIPES = {"gpt2": {}, "modern": {name.removeprefix("model__"): value for name, value in MODERN.items()}}
pytestmark = pytest.mark.usefixtures("fz")  # for its empty working folder


def data_module(source, **changes):
    settings = {"vocab_size": 800, "context_length": 48, "global_batch_size": 4, "max_validation_chars": 2000}
    return TextDataModule(source=str(source), **settings | changes)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return L.Trainer(accelerator="cpu", **quiet | options)


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_it_trains_as_fz_fit_does_and_every_command_takes_its_checkpoint(recipe, fz, corpus_file, tmp_path):
    data, model = data_module(corpus_file), LanguageModel(seed=1, **SHAPE, **recipe)
    stock = trainer(max_steps=12, logger=CSVLogger("logs", name="", version=""), log_every_n_steps=1)
    stock.fit(model, data)
    stock.save_checkpoint("model.ckpt")
    assert fz(*fit_arguments(corpus_file, "run", **{f"model__{k}": v for k, v in recipe.items()})).status == 0
    found, expected = ([loss for _, loss in logged(tmp_path / name, "train/loss")] for name in ("logs", "run"))
    assert found == pytest.approx(expected, abs=1e-6)

    inputs, loaded = next(iter(data.train_dataloader()))["inputs"], LanguageModel.load_from_checkpoint("model.ckpt")
    logits = model.eval()(inputs)
    assert logits.shape == (4, 48, data.tokenizer.vocab_size)
    assert torch.equal(loaded.eval()(inputs), logits)
    assert (replace(loaded.settings, dropout=None, induction_init=True), loaded.tokenizer.encode("Héllo")) == (
        model.settings,
        data.tokenizer.encode("Héllo"),
    )
    assert fz("export", "model.ckpt", "exported").status == 0
    for name in ("model.ckpt", "exported"):
        torch.testing.assert_close(load_model(name)[0](inputs).logits, logits, atol=1e-5, rtol=0)

    scores = json.loads(fz("evaluate", "model.ckpt", "--prompts=0", "--json").out)
    own = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    assert scores["bits_per_byte"] == pytest.approx(own["bits_per_byte"], rel=1e-5)
    [validated] = trainer().validate(loaded, data, verbose=False)
    assert validated["val/bits_per_byte"] == pytest.approx(own["bits_per_byte"], rel=1e-5)
    assert fz("generate", "model.ckpt", "--prompt=def", "--max_new_tokens=3").out.startswith("def")


def test_a_stock_trainer_resumes_it_exactly(corpus_file):
    saver = L.pytorch.callbacks.ModelCheckpoint("saved", "{step}", every_n_train_steps=3, save_top_k=-1)
    whole, resumed = (LanguageModel(**SHAPE, **RECIPES["modern"]) for _ in range(2))
    trainer(max_steps=6, callbacks=[saver]).fit(whole, data_module(corpus_file))
    trainer(max_steps=6).fit(resumed, data_module(corpus_file), ckpt_path="saved/step=3.ckpt")
    assert all(torch.equal(a, b) for a, b in zip(whole.parameters(), resumed.parameters(), strict=True))


def test_loaded_weights_keep_their_tokenizer_and_begin_a_new_schedule(finished_run, corpus_file):
    model = LanguageModel.load_from_checkpoint(finished_run / "checkpoints" / "last.ckpt")
    data = data_module(corpus_file, codec="baseline")
    trainer(max_steps=1).fit(model, data)
    assert (data.tokenizer.codec.name, model.last_learning_rate) == ("paper", 0.01)
    assert model.last_loss < logged(finished_run, "train/loss")[0][1] / 2
    with pytest.raises(FzError, match="at most 48"):
        trainer(max_steps=1).fit(model, data_module(corpus_file, context_length=64))


def test_a_checkpoint_of_release_0_1_opens_with_its_settings():
    path = Path(__file__).parents[1] / "fixtures" / "v1" / "finished" / "checkpoints" / "last.ckpt"
    model, inputs = LanguageModel.load_from_checkpoint(path), torch.arange(2, 12)[None]
    assert (model.settings.width, model.settings.learning_rate) == (8, 0.01)
    assert model.meter.spent.flops == 12 * 4 * 48 * (6 * (12 * 8 * 8 + 620 * 8) + 12 * 8 * 48)
    torch.testing.assert_close(model(inputs), load_model(path)[0](inputs).logits)


def test_what_it_cannot_do_is_said(corpus_file):
    with pytest.raises(FzError, match="no weights yet"):
        LanguageModel(**SHAPE)(torch.ones(1, 1))
    with pytest.raises(FzError, match="with a TextDataModule"):
        trainer(max_steps=1).fit(LanguageModel(**SHAPE), data_module(corpus_file).train_dataloader())
    with pytest.raises(FzError, match="Set max_steps"):
        trainer(max_epochs=1).fit(LanguageModel(**SHAPE), data_module(corpus_file))


def test_paths_among_the_settings_leave_a_checkpoint_readable(corpus_file, tmp_path):
    stock = trainer(max_steps=1)
    data = TextDataModule(source=[corpus_file], cache_dir=tmp_path / "cache", vocab_size=800, context_length=16)
    stock.fit(LanguageModel(**SHAPE), data)
    stock.save_checkpoint("model.ckpt")
    assert load_model("model.ckpt")[1].vocab_size == data.tokenizer.vocab_size


def test_training_further_on_other_text_does_not_hide_the_first(finished_run, corpus_file, tmp_path):
    (tmp_path / "sums.txt").write_text("".join(f"{n} and {n} make {2 * n}.\n" for n in range(400)))
    model = LanguageModel.load_from_checkpoint(finished_run / "checkpoints" / "last.ckpt")
    stock = trainer(max_steps=1)
    stock.fit(model, data_module("sums.txt", separator="line"))
    stock.save_checkpoint("model.ckpt")
    assert evaluate("model.ckpt", source=str(corpus_file), split="all", prompts=0)["train_overlap_pct"] is None


@pytest.mark.parametrize("change", [{"seed": 2}, {"context_length": 32}])
def test_a_data_position_is_refused_under_another_order(change, corpus_file):
    with pytest.raises(FzError, match=f"needs the data's {next(iter(change))} to be"):
        data_module(corpus_file, **change).load_state_dict(data_module(corpus_file).state_dict())
