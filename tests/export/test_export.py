import json
import pickle
import re
from pathlib import Path

import pytest
import torch
from commands import fit_arguments, logged
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    GPT2LMHeadModel,
    GPT2Tokenizer,
    PreTrainedTokenizerFast,
    pipeline,
)

import fz as package
from fz.cli import main
from fz.models import load_model


@pytest.fixture(scope="module")
def exported(finished_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports") / "model"
    assert main(["export", str(finished_run), str(folder)]) == 0
    return folder


def test_the_model_is_a_stock_gpt2_with_tied_weights(exported):
    model = AutoModelForCausalLM.from_pretrained(exported)
    assert type(model) is GPT2LMHeadModel
    assert model.lm_head.weight is model.transformer.wte.weight
    assert (exported / "model.safetensors").stat().st_mode == (exported / "config.json").stat().st_mode


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (AutoTokenizer, {}),
        (AutoTokenizer, {"trust_remote_code": False}),
        (GPT2Tokenizer, {}),
        (PreTrainedTokenizerFast, {}),
    ],
)
def test_without_the_remote_code_the_tokenizer_fails_loudly(kind, options, exported, tmp_path):
    AutoTokenizer.from_pretrained(exported, trust_remote_code=True).save_pretrained(tmp_path)
    AutoModelForCausalLM.from_pretrained(exported).save_pretrained(tmp_path)
    for folder in (exported, tmp_path):
        with pytest.raises(Exception, match="trust_remote_code=True"):
            kind.from_pretrained(folder, **options)


def test_the_copied_source_differs_in_its_import_lines_only(exported):
    for module in ("codec/encoder", "codec/decoder", "tokenizers/flat", "generate/constraint"):
        original = (Path(package.__file__).parent / f"{module}.py").read_text()
        copy = (exported / f"fz_{module.replace('/', '_')}.py").read_text()
        assert re.sub(r"(?m)^ *from \S+", "", copy) == re.sub(r"(?m)^ *from \S+", "", original)


def test_an_export_carries_nothing_that_learns_or_migrates(exported):
    names = [path.stem for path in exported.glob("*.py")]
    assert "fz_tokenizers_flat" in names
    assert not [name for name in names if re.search("learning|migrate|compound|_data_|_train_", name)]


def test_batches_pad_and_truncate(exported, finished_run):
    tokenizer, own = (AutoTokenizer.from_pretrained(exported, trust_remote_code=True), load_model(finished_run)[1])
    batch = tokenizer(["1", "def getName(value):"], padding=True, truncation=True, max_length=3, return_tensors="pt")
    assert batch.input_ids.tolist() == [[0, 0, *own.encode("1")], own.encode("def getName(value):")[:3]]
    assert batch.attention_mask.tolist() == [[0, 0, 1], [1, 1, 1]]
    assert batch.position_ids.tolist() == [[0, 0, 0], [0, 1, 2]]
    tokenizer.padding_side = "right"
    assert tokenizer(["1", "12"], padding=True, return_tensors="pt").attention_mask.tolist() == [[1, 0], [1, 1]]
    assert [tokenizer.decode([0, *own.encode("É"), 1], skip_special_tokens=skip) for skip in (True, False)] == [
        "É",
        "<|fz_pad|>É<|fz_sep|>",
    ]
    assert len(tokenizer) == own.vocab_size
    assert pickle.loads(pickle.dumps(tokenizer)).encode("Café") == own.encode("Café")


def test_the_text_generation_pipeline_works(exported, finished_run):
    model, own = load_model(finished_run)
    prompt = "def getName1(value):\n"
    expected = model.generate(torch.tensor([own.encode(prompt)]), max_new_tokens=8)[0].tolist()
    generate = pipeline("text-generation", str(exported), trust_remote_code=True, device="cpu")
    outputs = generate([prompt, "x"], max_new_tokens=8, do_sample=False, batch_size=2)
    assert outputs[0][0]["generated_text"] == own.decode(expected, errors="ignore")


def test_the_card_has_the_recipe_and_scores_and_no_local_path(exported, finished_run):
    card = (exported / "README.md").read_text()
    scores = json.loads((finished_run / "evaluation.json").read_text())
    assert f"| Bits per byte | {scores['bits_per_byte']:.4f} |" in card
    assert "learning_rate: 0.01" in card
    assert not [path for path in exported.iterdir() if str(finished_run.parents[1]).encode() in path.read_bytes()]


def test_fz_evaluates_generates_from_and_continues_an_export(fz, exported, finished_run, corpus_file, tmp_path):
    scores = json.loads(fz("evaluate", exported, "--prompts", 0, "--json").out)
    assert scores["token_loss"] == pytest.approx(
        json.loads((finished_run / "evaluation.json").read_text())["token_loss"]
    )
    assert fz("generate", exported, "--prompt", "def").out == fz("generate", finished_run, "--prompt", "def").out
    assert fz(*fit_arguments(corpus_file, "more", init_from=exported, trainer__max_steps=1)).status == 0
    assert logged(tmp_path / "more", "train/loss")[0][1] < logged(finished_run, "train/loss")[0][1] / 2


def test_an_export_overwrites_nothing(refused, finished_run, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "not an empty folder" in refused("export", finished_run, tmp_path)
    assert "does not exist" in refused("export", "nowhere", "out")
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
