"""`export.zip` is what release 0.1 made of the stored run `finished`."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from samples import HARD_TEXTS
from transformers import AutoModelForCausalLM, AutoTokenizer

from fz.codec import Tokenizer
from fz.export.tokenizer.flat import FzTokenizer

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
pytestmark = pytest.mark.filterwarnings("ignore:.*was learned under Unicode")


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(V1 / "export.zip", tmp_path / "old")
    return tmp_path / "old"


def test_an_old_export_still_gives_its_scores(fz, old):
    options = ["--source", V1 / "modules.jsonl", "--validation_fraction=0.1", "--prompts=0", "--json", "--output=out"]
    found, expected = (json.loads(fz("evaluate", model, *options).out) for model in (old, V1 / "finished"))
    assert found["bits_per_byte"] == expected["bits_per_byte"]


def test_a_stored_run_exports_to_the_ids_and_logits_that_it_gave_then(fz, old, tmp_path):
    assert fz("export", V1 / "finished", "new").status == 0
    then, now = (AutoTokenizer.from_pretrained(folder, trust_remote_code=True) for folder in (old, tmp_path / "new"))
    ids = then(HARD_TEXTS, padding=True, return_tensors="pt").input_ids
    assert torch.equal(now(HARD_TEXTS, padding=True, padding_side="left", return_tensors="pt").input_ids, ids)
    assert now.batch_decode(ids, skip_special_tokens=True) == then.batch_decode(ids, skip_special_tokens=True)
    assert (now.all_special_ids, now.model_max_length) == (then.all_special_ids, then.model_max_length)
    models = [AutoModelForCausalLM.from_pretrained(folder) for folder in (old, tmp_path / "new")]
    assert torch.equal(*(model(ids[:, -16:]).logits for model in models))


def test_exporting_an_old_export_renews_its_code_and_keeps_what_was_added(fz, old, tmp_path):
    model, tokenizer = (
        AutoModelForCausalLM.from_pretrained(old),
        AutoTokenizer.from_pretrained(old, trust_remote_code=True),
    )
    tokenizer.add_special_tokens({"eos_token": "<End>"})
    tokenizer.chat_template = "{{ eos_token }}"
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    model.generation_config.eos_token_id = tokenizer.eos_token_id
    for part in (model, tokenizer):
        part.save_pretrained(old)
    assert fz("export", old, "new").status == 0
    renewed = AutoTokenizer.from_pretrained("new", trust_remote_code=True)
    assert renewed.apply_chat_template([{"role": "user", "content": ""}]).input_ids == [tokenizer.eos_token_id]
    assert AutoModelForCausalLM.from_pretrained("new").generation_config.eos_token_id == tokenizer.eos_token_id
    assert not [path for path in (tmp_path / "new").iterdir() if str(tmp_path).encode() in path.read_bytes()]


def test_a_renewed_compound_export_reads_its_old_template_and_gives_its_scores(fz, tmp_path):
    shutil.unpack_archive(V1.with_name("v3") / "export.zip", "old")
    Path("old", "chat_template.jinja").write_text("{{ messages[0].content }}[SEP]")
    assert fz("export", "old", "new").status == 0
    seen = []
    for folder in ("old", "new"):
        tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=True)
        ids = tokenizer.apply_chat_template([{"role": "user", "content": "the River [SEP]"}]).input_ids
        model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
        assert ids.index(1) == len(ids) - 1
        seen.append(model(row := torch.tensor([[1, *ids]]), labels=row).loss.item() * len(ids))
    assert seen[0] == pytest.approx(seen[1], abs=1e-4)


def test_a_stored_baseline_tokenizer_gives_its_ids_as_a_stock_one(tmp_path):
    expected = json.loads((V1 / "expected.json").read_text())
    Tokenizer.load(V1 / "tokenizers" / "baseline").save(tmp_path)
    FzTokenizer(str(tmp_path / "fz_tokenizer.json")).save_pretrained(tmp_path)
    assert AutoTokenizer.from_pretrained(tmp_path).encode(expected["text"]) == expected["ids"]["baseline"]
