import csv
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
from commands import fit_arguments

from fz import FzError, evaluate
from fz.cli import main
from fz.data import TextDataModule
from fz.eval.evaluate import score_again
from fz.models import LanguageModel

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
pytestmark = pytest.mark.filterwarnings("ignore:.*was learned under Unicode")


@pytest.fixture(scope="module")
def narrow_run(tmp_path_factory, corpus_file):
    """A run that held out less than the default, so the default split has its training text."""
    run_dir = tmp_path_factory.mktemp("narrow") / "run"
    changes = {"data__validation_fraction": 0.01, "trainer__max_steps": 1, "data__max_validation_chars": 100_000}
    assert main(fit_arguments(corpus_file, run_dir, **changes)) == 0
    return run_dir


def test_python_returns_what_the_command_prints_twice_in_one_process(fz, finished_run, tmp_path):
    printed = fz("evaluate", finished_run, "--json", "--prompts=2", "--max_new_chars=9", "--heal", "--output=a").out
    for _ in range(2):
        found = evaluate(finished_run, prompts=2, max_new_chars=9, heal=True, output=tmp_path / "b")
        assert found == json.loads(printed) == json.loads((tmp_path / "b" / "evaluation.json").read_text())
    assert (found["scoring_version"], found["settings"]["heal"]) == (3, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"promts": 3}, "Unknown option 'promts'. Choose from: prompts"),
        ({"prompts": "many"}, "prompts must be a whole number, not 'many'"),
        ({"prompts": True}, "prompts must be a whole number"),
        ({"stride": 1.5}, "stride must be a whole number or None"),
        ({"split": "test"}, "split must be validation or all"),
        ({"heal": 1}, "heal must be True or False"),
        ({"column": "body"}, "Give --source with it"),
        ({"stride": 49}, "context of 48"),
        ({"devices": 0}, "devices must be at least 1"),
    ],
)
def test_a_wrong_option_raises(options, message, finished_run):
    with pytest.raises(FzError, match=message):
        evaluate(finished_run, **options)


def test_two_devices_give_the_same_places_and_do_not_run_the_callers_script_again(finished_run, tmp_path):
    script = tmp_path / "notebook.py"
    options = {"prompts": 3, "max_new_tokens": 4, "batch_size": 2, "split": "all", "max_validation_chars": 60_000}
    script.write_text(
        "import json\nfrom fz import evaluate\nopen('starts', 'a').write('x')\n"
        f"print(json.dumps(evaluate({str(finished_run)!r}, devices=2, accelerator='cpu', output='two', **{options})))\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    shared, alone = json.loads(done.stdout), evaluate(finished_run, output=tmp_path / "one", **options)
    assert (tmp_path / "starts").read_text() == "x"
    assert shared["intervals"]["bits_per_byte"] == pytest.approx(alone["intervals"]["bits_per_byte"])
    assert [row["nll_nats"] for row in places(tmp_path / "two")] == pytest.approx(
        [row["nll_nats"] for row in places(tmp_path / "one")]
    )


def places(folder):
    with (folder / "places.csv").open() as file:
        return [{name: float(cell or 0) for name, cell in row.items()} for row in csv.DictReader(file)]


def test_a_run_keeps_each_places_score(finished_run):
    rows, record = places(finished_run), json.loads((finished_run / "evaluation.json").read_text())
    assert len(rows) == record["num_places"] >= 10
    nats, num_bytes = (sum(row[name] for row in rows) for name in ("nll_nats", "bytes"))
    assert nats / num_bytes / math.log(2) == pytest.approx(record["bits_per_byte"])
    assert len({row["cluster"] for row in rows}) == record["num_documents"] > 1


@pytest.mark.parametrize("name", [None, "modules.jsonl", "renamed.jsonl"])
def test_a_runs_own_source_is_split_as_the_run_split_it(name, fz, narrow_run, corpus_file, tmp_path):
    source = shutil.copy(corpus_file, tmp_path / name) if name else corpus_file
    result = fz("evaluate", narrow_run, "--source", source, "--prompts=0", "--json")
    found, own = json.loads(result.out), json.loads((narrow_run / "evaluation.json").read_text())
    assert found["text_digest"] == own["text_digest"]
    assert found["train_overlap_pct"] == 0
    assert "Warning" not in result.err


def test_training_text_in_a_score_is_measured_and_announced(fz, narrow_run, corpus_file):
    own_chars = json.loads((narrow_run / "evaluation.json").read_text())["num_chars"]
    result = fz("evaluate", narrow_run, "--source", corpus_file, "--validation_fraction=0.05", "--prompts=0", "--json")
    found = json.loads(result.out)
    assert "is in this model's training text" in result.err
    assert found["train_overlap_pct"] == pytest.approx(100 * (1 - own_chars / found["num_chars"]), abs=2)
    Path("new.txt").write_text("Nothing like this was ever seen in training. " * 9)
    assert evaluate(narrow_run, source="new.txt", split="all", prompts=0)["train_overlap_pct"] == 0


def test_an_overlap_that_cannot_be_known_is_said_to_be(fz, corpus_file):
    options = ["--source", corpus_file, "--prompts=0", "--cache_dir=empty", "--json", "--output=out"]
    result = fz("evaluate", V1 / "finished", *options)
    assert json.loads(result.out)["train_overlap_pct"] is None
    assert "cannot be known" in result.err


def test_figures_of_generations_are_marked_comparable_only_if_characters_ended_them(fz, finished_run):
    def comparable(**options):
        return evaluate(finished_run, prompts=4, output="out", **options)["length_independent"]

    assert comparable(max_new_tokens=3) == comparable(max_new_tokens=1, max_new_chars=99) == []
    keys = comparable(max_new_chars=4)
    assert {"text_collapsed_pct", "text_syntax_success_pct", "empty_pct"} <= set(keys)
    assert not {"collapsed_pct", "tokens_pre_collapse", "syntax_success_pct"} & set(keys)


def test_a_run_of_release_0_1_is_scored_again_and_its_old_result_kept(tmp_path):
    run = shutil.copytree(V1 / "finished", tmp_path / "run")
    old = json.loads((run / "evaluation.json").read_text())
    new = score_again(run, source=str(V1 / "modules.jsonl"), robustness=True, both_constraints=True)
    assert json.loads((run / "evaluations" / "constraint-none" / "evaluation.json").read_text())["scoring_version"] == 3
    assert new["trained_on"]["order"] == "segments"
    assert json.loads((run / "evaluations" / "scoring-1" / "evaluation.json").read_text()) == old
    assert (new["scoring_version"], new["text_digest"], len(places(run))) == (3, old["text_digest"], 3)
    assert new["intervals"]["bits_per_byte"] == pytest.approx(old["intervals"]["bits_per_byte"], rel=1e-5)
    assert new["robustness"]["upper"]["bits_ratio"] > 1


def test_a_tuning_run_is_scored_on_its_own_held_out_part(fz, corpus_file, finished_run):
    assert fz(*fit_arguments(corpus_file, "run", data__tuning=True, trainer__max_steps=1)).status == 0
    own, again = json.loads(Path("run/evaluation.json").read_text()), evaluate("run", prompts=0)
    assert (own["split"], again["split"], again["text_digest"]) == ("tuning", "tuning", own["text_digest"])
    documents = [{row["document"] for row in places(folder)} for folder in (Path("run"), finished_run)]
    assert not documents[0] & documents[1]


def test_a_checkpoint_of_a_stock_trainer_is_scored_on_its_own_held_out_text(fz, corpus_file):
    shape = {"vocab_size": 800, "context_length": 32, "global_batch_size": 2, "max_validation_chars": 500}
    data = TextDataModule(source=str(corpus_file), validation_fraction=0.1, **shape)
    trainer = L.Trainer(max_steps=1, accelerator="cpu", logger=False, enable_checkpointing=False, limit_val_batches=0)
    trainer.fit(LanguageModel(num_layers=1, width=8, num_heads=1), data)
    trainer.save_checkpoint("model.ckpt")
    found = evaluate("model.ckpt", prompts=0)
    assert found["num_chars"] == sum(len(text) for batch in data.val_dataloader() for text in batch)
    assert (found["trained_on"]["corpus"], found["train_overlap_pct"]) == (data.corpus.fingerprint, 0)


@pytest.mark.parametrize("command", ["evaluate", "generate"])
def test_help_loads_no_torch(command):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "fz", command, "--help"], capture_output=True)
    assert b"--heal" in done.stdout
    assert not {b"torch", b"transformers", b"scipy"} & set(done.stderr.split())
