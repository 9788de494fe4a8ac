"""What each release stored still opens, and means the same. Never regenerate these fixtures."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
from commands import logged
from samples import FIRST_PRESETS

from fz.codec import Codec, Tokenizer

V1 = Path(__file__).parent / "fixtures" / "v1"
V2, V3 = V1.with_name("v2"), V1.with_name("v3")
SOURCE = V1 / "modules.jsonl"
SCORES = json.loads((V1 / "finished" / "evaluation.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:.*was learned under Unicode")


@pytest.mark.parametrize("name", FIRST_PRESETS)
def test_a_stored_tokenizer_gives_its_ids(name):
    expected, tokenizer = json.loads((V1 / "expected.json").read_text()), Tokenizer.load(V1 / "tokenizers" / name)
    assert tokenizer.encode(expected["text"]) == expected["ids"][name]
    assert tokenizer.codec == Codec.preset(name)  # stored configs name their preset, so it may not change


@pytest.mark.parametrize("model", ["finished", "finished/checkpoints/last.ckpt"])
def test_a_stored_model_gives_its_scores_and_generations(model, fz, tmp_path):
    options = ["--source", SOURCE, "--validation_fraction=0.1", "--prompts=2", "--max_new_tokens=6", "--output=out"]
    found = json.loads(fz("evaluate", V1 / model, "--json", *options).out)
    assert found["bits_per_byte"] == pytest.approx(SCORES["bits_per_byte"], rel=1e-5)
    assert (tmp_path / "out" / "generations.jsonl").read_text() == (V1 / "finished" / "generations.jsonl").read_text()


@pytest.mark.parametrize(("name", "says"), [("stopped", "Resuming from step 1"), ("finished", "already finished")])
def test_a_stored_run_resumes_to_its_result(name, says, fz, tmp_path):
    run = shutil.copytree(V1 / name, tmp_path / name)
    options = ["--data.source", SOURCE, "--trainer.max_time=null"]
    assert says in fz("fit", "--config", run / "config.yaml", "--run_dir", run, *options).err
    assert dict(logged(run, "train/loss")) == pytest.approx(dict(logged(V1 / "finished", "train/loss")), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "marker"), [("config.yaml", "format_version: "), ("evaluation.json", '"format_version": ')]
)
def test_a_newer_run_folder_is_refused(name, marker, refused, tmp_path):
    run = shutil.copytree(V1 / "finished", tmp_path / "run")
    (run / name).write_text((run / name).read_text().replace(f"{marker}1", f"{marker}99"))
    assert "from a newer fz" in refused("fit", "--config", V1 / "finished" / "config.yaml", "--run_dir", run)


@pytest.mark.parametrize("name", ["phrases", "dense"])
def test_a_stored_tokenizer_with_phrases_gives_its_ids(name):
    text = json.loads((V1 / "expected.json").read_text())["text"]
    tokenizer = Tokenizer.load(V2 / "tokenizers" / name)
    assert tokenizer.encode(text) == json.loads((V2 / "expected.json").read_text())["ids"][name]
    assert tokenizer.codec == Codec.preset(name)


@pytest.mark.parametrize(("name", "says"), [("stopped", "Resuming from step 1"), ("finished", "already finished")])
def test_a_stored_modern_run_on_a_mixture_resumes_to_its_result(name, says, fz, tmp_path):
    run = shutil.copytree(V2 / name, tmp_path / name)
    mixture = [{"source": str(SOURCE), "weight": 3}, {"source": str(V2 / "sums.txt"), "separator": "line"}]
    options = ["--data.source", json.dumps(mixture), "--trainer.max_time=null"]
    assert says in fz("fit", "--config", run / "config.yaml", "--run_dir", run, *options).err
    assert dict(logged(run, "train/loss")) == pytest.approx(dict(logged(V2 / "finished", "train/loss")), abs=1e-3)
    found, stored = (json.loads((folder / "evaluation.json").read_text()) for folder in (run, V2 / "finished"))
    assert found["text_digest"] == stored["text_digest"]
    assert found["bits_per_byte"] == pytest.approx(stored["bits_per_byte"], rel=1e-3)


def test_what_release_0_2_pickled_opens():
    codec, tokenizer = pickle.loads((V2 / "pickled.pkl").read_bytes())
    assert (codec, tokenizer.state()) == (Codec.preset("dense"), Tokenizer.load(V2 / "tokenizers" / "dense").state())


@pytest.mark.parametrize("name", ["compound", "bytes", "unigram", "ruled"])
def test_a_stored_tokenizer_of_the_third_version_gives_its_ids(name):
    text, tokenizer = json.loads((V1 / "expected.json").read_text())["text"], Tokenizer.load(V3 / "tokenizers" / name)
    assert tokenizer.encode(text) == json.loads((V3 / "expected.json").read_text())["ids"][name]
    assert tokenizer.codec.name == name.replace("ruled", "custom")


def test_a_stored_compound_run_resumes_to_its_result(fz, tmp_path):
    run = shutil.copytree(V3 / "stopped", tmp_path / "run")
    options = ["--data.source", SOURCE, "--trainer.max_time=null"]
    assert "Resuming from step 1" in fz("fit", "--config", run / "config.yaml", "--run_dir", run, *options).err
    assert dict(logged(run, "train/loss")) == pytest.approx(dict(logged(V3 / "finished", "train/loss")), abs=1e-3)
    found, stored = (json.loads((folder / "evaluation.json").read_text()) for folder in (run, V3 / "finished"))
    assert found["tasks"]["typos"]["items_digest"] == stored["tasks"]["typos"]["items_digest"]
    assert found["tasks"]["typos"]["answer_bits"] == pytest.approx(stored["tasks"]["typos"]["answer_bits"], rel=1e-3)


def test_a_stored_study_of_sizes_gives_its_verdict(fz, tmp_path):
    study = shutil.copytree(V3 / "study", tmp_path / "study")
    assert fz("compare", "--config", study / "study.yaml", "--run_dir", study, "--report_only").status == 0
    found, stored = (
        json.loads((folder / "verdicts.json").read_text())["verdicts"][0] for folder in (study, V3 / "study")
    )
    for key in ("verdict", "change_pct", "interval_pct", "vocab_size", "control_vocab_size", "passes"):
        assert found[key] == pytest.approx(stored[key])
