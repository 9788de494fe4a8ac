"""Exports of runs that began from somebody else's tokenizer or model, and the record that they carry."""

import json
import re

import pytest
import torch
from commands import fit_arguments
from samples import HARD_TEXTS, python_documents
from tokenizers import ByteLevelBPETokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, TokenizersBackend

from fz.export.folder import export_record
from fz.export.model_card import model_card
from fz.models import load_model
from fz.models.loading import LoadedModel

INHERITED = dict.fromkeys(["model__num_layers", "model__width", "model__num_heads"])


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    """The folder of a model and a tokenizer that fz has had no part in."""
    folder, learner = tmp_path_factory.mktemp("private") / "llama", ByteLevelBPETokenizer()
    learner.train_from_iterator(python_documents(10), 400, special_tokens=["<end>"], show_progress=False)
    learner.save(str(folder.with_suffix(".json")))
    tokenizer = TokenizersBackend(tokenizer_file=str(folder.with_suffix(".json")), eos_token="<end>")
    tokenizer.chat_template = "{{ messages[0].content }}"
    tokenizer.save_pretrained(folder)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=len(tokenizer), max_position_embeddings=64, **shape)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    return folder


@pytest.mark.parametrize(
    ("setting", "others", "architecture"),
    [
        ("data__tokenizer", {"model__architecture": "modern"}, "Qwen3ForCausalLM"),
        ("init_from", INHERITED, "LlamaForCausalLM"),
        ("init_from", INHERITED | {"data__codec": "paper"}, "LlamaForCausalLM"),
    ],
)
def test_it_is_the_runs_model_and_tokenizer(setting, others, architecture, llama, fz, corpus_file, tmp_path):
    result = fz(*fit_arguments(corpus_file, "run", trainer__max_steps=2, **{setting: llama}, **others))
    assert result.status == 0, result.err
    assert fz("export", "run", "out").status == 0
    has_codec, (model, own) = "data__codec" in others, load_model("run")
    tokenizer = AutoTokenizer.from_pretrained("out", trust_remote_code=has_codec)
    ids = tokenizer(HARD_TEXTS[2], return_tensors="pt").input_ids[:, :48]
    assert ids[0].tolist() == own.encode(HARD_TEXTS[2])[:48]
    exported = AutoModelForCausalLM.from_pretrained("out")
    assert torch.equal(exported(ids).logits, model(ids).logits)
    assert exported.generation_config.eos_token_id == tokenizer.eos_token_id
    if not has_codec:
        original = AutoTokenizer.from_pretrained(llama)
        assert (tokenizer.get_vocab(), tokenizer.chat_template) == (original.get_vocab(), original.chat_template)

    card = (tmp_path / "out" / "README.md").read_text()
    assert f"A stock `{architecture}`" in card
    exec(re.search(r"```python\n(.*?)```", card, re.DOTALL)[1].replace("path/to/this/folder", "out"), {})
    assert not [path for path in (tmp_path / "out").iterdir() if str(tmp_path.parent).encode() in path.read_bytes()]
    scores = json.loads(fz("evaluate", "out", "--prompts=0", "--json").out)
    expected = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    assert scores["bits_per_byte"] == pytest.approx(expected["bits_per_byte"])


def test_a_record_keeps_hub_names_and_loses_paths():
    sources = [
        {"source": "/home/a/notes.csv", "cache_dir": "/home/a/cache"},
        {"source": "org/corpus", "separator": "/"},
    ]
    config = {
        "init_from": "~/models/old",
        "run_dir": "/home/a/run",
        "data": {"source": sources, "tokenizer": "../a/bpe"},
    }
    scores = {"source": "/home/a/notes.csv + org/corpus", "by_source": {"/home/a/notes.csv": 1.5}}
    record = export_record(LoadedModel(None, None, {"config": config, "evaluation": scores}))
    assert record["config"] == {
        "format_version": 4,
        "init_from": "old",
        "data": {"source": [{"source": "notes.csv", "cache_dir": None}, sources[1]], "tokenizer": "bpe"},
    }
    assert record["evaluation"] == {"source": "notes.csv + org/corpus", "by_source": {"notes.csv": 1.5}}


@pytest.mark.parametrize(("record", "has_recipe"), [({}, False), ({"config": {"model": {"width": 16}}}, True)])
def test_a_card_says_as_much_as_the_checkpoint_knows(record, has_recipe, llama, tokenizers):
    loaded = LoadedModel(AutoModelForCausalLM.from_pretrained(llama), tokenizers["phrases"], record)
    card = model_card("name", loaded.model, loaded.tokenizer, export_record(loaded), None)
    assert ("## Recipe" in card, "width: 16" in card) == (has_recipe, has_recipe)
    assert "from_pretrained(folder, trust_remote_code" not in card
