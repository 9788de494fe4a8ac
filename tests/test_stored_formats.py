"""What each release stored still opens, and means the same. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import pytest
from commands import checkpoint, logged

import fz as package
from fz.codec import Codec, Tokenizer
from fz.models import load_model

FIXTURES = Path(__file__).parent / "fixtures"
V1, V2, V3 = (FIXTURES / name for name in ("v1", "v2", "v3"))
SOURCE, SCRIPTS = V1 / "modules.jsonl", V3 / "scripts.jsonl"
MIXTURE = [{"source": str(SOURCE), "weight": 3}, {"source": str(V2 / "sums.txt"), "separator": "line"}]
pytestmark = pytest.mark.filterwarnings("ignore:.*was learned under Unicode")


def read(path):
    return json.loads(path.read_text())


ON_SCRIPTS = read(V3 / "expected-on-scripts.json")


@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("*/tokenizers/*")), ids=lambda path: "/".join(path.parts[-3::2])
)
def test_a_stored_tokenizer_gives_its_ids(folder):
    text, expected = read(V1 / "expected.json")["text"], read(folder.parents[1] / "expected.json")["ids"][folder.name]
    tokenizer = Tokenizer.load(folder)
    assert tokenizer.encode(text) == expected
    assert tokenizer.codec.name == folder.name.replace("ruled", "custom")


def test_a_stored_tokenizer_keeps_its_endings():
    assert Tokenizer.load(FIXTURES / "v5" / "tokenizers" / "compound").part_sizes[3] > 9


@pytest.mark.parametrize("name", ON_SCRIPTS["ids"])
def test_a_stored_preset_keeps_its_ids_on_scripts_that_the_preset_now_splits_otherwise(name, tmp_path):
    tokenizer = Tokenizer.load(V3 / "presets" / name)
    tokenizer.save(tmp_path / "again")
    for opened in (tokenizer, Tokenizer.load(tmp_path / "again")):
        assert opened.encode(ON_SCRIPTS["text"]) == ON_SCRIPTS["ids"][name]
    assert (tokenizer.codec == Codec.preset(name), tokenizer.num_endings) == (False, 0)


@pytest.mark.parametrize(("model", "expected"), ON_SCRIPTS["bits_per_byte"].items())
def test_a_stored_model_gives_its_score_on_a_named_text(model, expected, fz):
    options = ["--source", SCRIPTS, "--split=all", "--prompts=0", "--output=out"]
    found = json.loads(fz("evaluate", FIXTURES / model, "--json", *options).out)
    assert found["bits_per_byte"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("model", ["finished", "finished/checkpoints/last.ckpt"])
def test_a_stored_model_gives_its_scores_and_generations(model, fz, tmp_path):
    options = ["--source", SOURCE, "--validation_fraction=0.1", "--prompts=2", "--max_new_tokens=6", "--output=out"]
    found = json.loads(fz("evaluate", V1 / model, "--json", *options).out)
    assert found["bits_per_byte"] == pytest.approx(read(V1 / "finished" / "evaluation.json")["bits_per_byte"], rel=1e-5)
    assert (tmp_path / "out" / "generations.jsonl").read_text() == (V1 / "finished" / "generations.jsonl").read_text()


@pytest.mark.parametrize(
    ("name", "source", "order"),
    [
        ("v1/stopped", SOURCE, "segments"),
        ("v2/stopped", json.dumps(MIXTURE), "blocks"),
        ("v2/llama", SOURCE, "blocks"),
        ("v3/stopped", SOURCE, "blocks"),
        ("v3/random-windows", SCRIPTS, "random windows"),
    ],
)
def test_an_unfinished_run_goes_on_from_its_weights_and_step_and_says_so(name, source, order, fz, tmp_path):
    run = shutil.copytree(FIXTURES / name, tmp_path / "run")
    before, ids = checkpoint(run), load_model(run)[1].encode(ON_SCRIPTS["text"])
    options = ["--data.source", source, "--trainer.max_time=null"]
    said = fz("fit", "--config", run / "config.yaml", "--run_dir", run, *options).err
    assert f"Resuming from step {before['global_step']}" in said
    assert "today's" in said
    losses, step = dict(logged(run, "train/loss")), checkpoint(run)["global_step"]
    assert step > before["global_step"]
    assert dict(logged(FIXTURES / name, "train/loss")).items() <= losses.items()
    assert sorted(losses) == list(range(1, step + 1))
    assert load_model(run)[1].encode(ON_SCRIPTS["text"]) == ids
    assert read(run / "evaluation.json")["trained_on"]["order"] == f"{order}, then interleaved"
    assert checkpoint(run)["fz"]["config"]["model"]["induction_init"] is False


@pytest.mark.parametrize(("name", "has_circuit"), [("v4", False), ("v6", True)])
def test_a_run_in_todays_order_resumes_to_its_result(name, has_circuit, fz, tmp_path):
    run, finished = shutil.copytree(FIXTURES / name / "stopped", tmp_path / "run"), FIXTURES / name / "finished"
    options = ["--data.source", SCRIPTS, "--trainer.max_time=null"]
    assert "Resuming from step 1" in fz("fit", "--config", run / "config.yaml", "--run_dir", run, *options).err
    assert dict(logged(run, "train/loss")) == pytest.approx(dict(logged(finished, "train/loss")), abs=1e-3)
    assert read(run / "evaluation.json")["text_digest"] == read(finished / "evaluation.json")["text_digest"]
    assert checkpoint(run)["fz"]["config"]["model"]["induction_init"] is has_circuit


@pytest.mark.parametrize(
    ("name", "source"), [("v1/finished", SOURCE), ("v2/finished", json.dumps(MIXTURE)), ("v3/compound", SCRIPTS)]
)
def test_a_finished_run_is_left_as_it_is(name, source, fz, tmp_path):
    run = shutil.copytree(FIXTURES / name, tmp_path / "run")
    options = ["--data.source", source, "--trainer.max_time=null"]
    assert "already finished" in fz("fit", "--config", run / "config.yaml", "--run_dir", run, *options).err
    for file in ("evaluation.json", "metrics.csv", "checkpoints/last.ckpt"):
        assert (run / file).read_bytes() == (FIXTURES / name / file).read_bytes()


@pytest.mark.parametrize(
    ("name", "marker"), [("config.yaml", "format_version: "), ("evaluation.json", '"format_version": ')]
)
def test_a_newer_run_folder_is_refused(name, marker, refused, tmp_path):
    run = shutil.copytree(V1 / "finished", tmp_path / "run")
    (run / name).write_text((run / name).read_text().replace(f"{marker}1", f"{marker}99"))
    assert "from a newer fz" in refused("fit", "--config", V1 / "finished" / "config.yaml", "--run_dir", run)


def test_a_stored_export_gives_the_score_of_its_run(fz, tmp_path):
    shutil.unpack_archive(V3 / "export.zip", tmp_path / "export")
    found = package.evaluate(tmp_path / "export", source=str(SCRIPTS), split="all", prompts=0)
    assert found["bits_per_byte"] == pytest.approx(ON_SCRIPTS["bits_per_byte"]["v3/compound"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("v3/study", ["--config=study/study.yaml"]),
        ("v3/study", []),
        ("v3/fair", []),
        ("v4/study", []),
        ("v6/study", []),
    ],
)
def test_a_stored_study_gives_its_verdict(name, config, fz, tmp_path):
    study = shutil.copytree(FIXTURES / name, tmp_path / "study")
    assert fz("compare", *config, "--run_dir", study, "--report_only").status == 0
    (found,), (stored,) = (read(folder / "verdicts.json")["verdicts"] for folder in (study, FIXTURES / name))
    for key in ("verdict", "change_pct", "interval_pct", "vocab_size", "control_vocab_size", "passes"):
        assert found[key] == pytest.approx(stored[key])
