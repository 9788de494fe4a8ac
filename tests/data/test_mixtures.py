import json
import math
import os
import random
import re
import shutil
from collections import Counter
from itertools import islice, pairwise

import pytest
import torch
import yaml
from commands import SMALL_RUN, fit_arguments, logged

from fz import FzError, evaluate
from fz.cli import main
from fz.cli.fit import parse_run
from fz.data import TextDataModule
from fz.data.evaluation_spans import scored_spans
from fz.runtime.child_process import Exit
from fz.runtime.config_files import nest

ALPHABETS = {"latin": "abcdefgh", "greek": "αβγδεζηθ", "cyril": "бгджзилп"}
SHAPE = {"vocab_size": 600, "context_length": 32, "global_batch_size": 8, "codec": "baseline"}


def write(folder, name, *, num_documents, words, column="text"):
    """Write documents whose characters tell their source, with between one and `words` words each."""
    draw = random.Random(name)
    known = ["".join(draw.choices(ALPHABETS[name], k=draw.randint(2, 8))) for _ in range(300)]
    rows = [{column: " ".join(draw.choices(known, k=draw.randint(1, words)))} for _ in range(num_documents)]
    path = folder / f"{name}.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


@pytest.fixture
def mixture(tmp_path):
    """Long documents, short rows and a small source, whose sizes are nothing like their weights."""
    return [
        {"source": write(tmp_path, "latin", num_documents=150, words=1500), "weight": 1},
        {"source": write(tmp_path, "greek", num_documents=3000, words=20, column="x"), "column": "x", "weight": 6},
        {"source": write(tmp_path, "cyril", num_documents=100, words=100), "weight": 3},
    ]


def shares(texts):
    counts = Counter()
    for text in texts:
        owners = [name for name, letters in ALPHABETS.items() if set(letters) & set(text)]
        assert len(owners) <= 1, "two sources meet without a [SEP]"
        counts.update(dict.fromkeys(owners, len(text)))
    return [counts[name] / counts.total() for name in ALPHABETS]


def read(data, steps):
    batches = []
    for batch in islice(data.train_dataloader(), steps):
        batches.append(data.on_before_batch_transfer(batch, 0)["targets"])
    data.teardown()
    return torch.cat(batches, dim=1)


@pytest.mark.parametrize(("seed", "streams"), [(1, 8), (2, 6), (3, 1)])
def test_the_characters_follow_the_weights(seed, streams, mixture):
    data = TextDataModule(source=mixture, seed=seed, **SHAPE | {"global_batch_size": streams})
    texts, sep_id = [], data.tokenizer.sep_id
    for stream in read(data, 4_000 // streams).view(-1, SHAPE["context_length"]).tolist():
        ends = [-1, *(at for at, token in enumerate(stream) if token == sep_id), len(stream)]
        texts += [data.tokenizer.decode(stream[a + 1 : b], errors="ignore") for a, b in pairwise(ends)]
    assert shares(texts) == pytest.approx([0.1, 0.6, 0.3], rel=0.02)


def test_the_tokenizer_and_the_score_have_the_same_shares(mixture):
    corpus = TextDataModule(source=mixture, **SHAPE).corpus
    assert shares(corpus.train.documents()) == pytest.approx([0.1, 0.6, 0.3], rel=0.02)
    spans = list(scored_spans(corpus, None))
    assert shares(span.text for span in spans) == pytest.approx([0.1, 0.6, 0.3], abs=0.02)
    assert [span.number for span in spans] == list(range(len(spans)))
    assert len({(span.source, span.cluster) for span in spans}) == len({span.cluster for span in spans})

    def greek_entries(weight):
        tokenizer = TextDataModule(source=[mixture[0], mixture[1] | {"weight": weight}], **SHAPE).tokenizer
        texts = [tokenizer.decode([token], errors="ignore") for token in range(tokenizer.vocab_size)]
        return sum(bool(set(text) & set(ALPHABETS["greek"])) for text in texts)

    assert greek_entries(10) > 3 * greek_entries(0.1)


def test_batches_are_the_same_after_a_resume_and_with_workers(mixture):
    whole = read(TextDataModule(source=mixture, **SHAPE), 60)
    first, second = (TextDataModule(source=mixture, num_workers=count, **SHAPE) for count in (0, 2))
    start = read(first, 25)
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    assert torch.equal(torch.cat([start, read(second, 35)], dim=1), whole)
    with pytest.raises(FzError, match="not the text"):
        TextDataModule(source=[*mixture[:2], mixture[2] | {"weight": 4}], **SHAPE).load_state_dict(first.state_dict())


def test_a_run_reports_scores_and_moves_source_by_source(mixture, fz, tmp_path):
    result = fz(*fit_arguments(json.dumps(mixture), "run", evaluation__prompts=4, evaluation__max_new_tokens=4))
    assert result.status == 0, result.err
    assert "Read greek, 60.0% of the mixture: 3,000 documents" in result.err
    assert "Taken as: the column 'x'" in result.err
    assert "Bits per byte, cyril" in result.out
    scores = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    parts = scores["by_source"].values()
    mean = sum(part["bits_per_byte"] * part["num_bytes"] for part in parts) / sum(part["num_bytes"] for part in parts)
    assert list(scores["by_source"]) == list(ALPHABETS)
    assert scores["bits_per_byte"] == pytest.approx(mean)
    assert scores["left_out_pct"] < 2  # a row of one word may recur
    seen = logged(tmp_path / "run", "train/chars_seen")[-1][1]
    passes = float(re.search(r"about ([\d.]+) passes over cyril", result.err)[1])
    assert passes == pytest.approx(0.3 * seen / TextDataModule(source=mixture[2]["source"]).corpus.train.num_chars, 0.2)

    assert evaluate("run", prompts=0)["by_source"] == scores["by_source"]
    assert evaluate("run", prompts=0, source=mixture[1]["source"])["train_overlap_pct"] == 0
    assert evaluate("run", prompts=0, split="all", max_validation_chars=5000)["train_overlap_pct"] > 85
    assert fz("export", "run", "model").status == 0
    assert not [path for path in (tmp_path / "model").iterdir() if str(tmp_path).encode() in path.read_bytes()]

    mixture[0]["source"] = shutil.move(mixture[0]["source"], str(tmp_path / "moved.jsonl"))
    again = fit_arguments(json.dumps(mixture), "run")
    assert "already finished" in fz(*again).err
    os.remove(mixture[1]["source"])  # the sources that are left are still checked
    write(tmp_path, "cyril", num_documents=101, words=100)
    assert "cyril.jsonl is not the text" in fz(*again).err
    assert "data.source was" in fz(*again, f"--data.source={json.dumps(mixture[::-1])}").err


def test_text_that_two_sources_share_is_left_out(mixture, fz, tmp_path, monkeypatch):
    monkeypatch.setattr("fz.data.evaluation_spans._SHORTEST_STRETCH_CHARS", 10)  # many places, of which a few are left
    twice = [mixture[0] | {"validation_fraction": 0.3}, mixture[0] | {"validation_fraction": 0.02}]
    assert "Warning" not in fz(*fit_arguments(json.dumps(twice), "run", trainer__max_steps=1)).err
    scores = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    assert list(scores["by_source"]) == ["latin.1", "latin.2"]
    corpus = TextDataModule(source=twice, **SHAPE).corpus
    trained = "\0".join(text for part in corpus.corpora for text in part.train.documents())
    shares_trained = []
    for part in corpus.corpora:
        pieces = [text[at : at + 200] for text in part.validation.documents() for at in range(0, len(text) - 200, 200)]
        shares_trained.append(sum(piece in trained for piece in pieces) / len(pieces))
    shared = sum(shares_trained) / 2
    assert shared > 0.4
    assert scores["left_out_pct"] == pytest.approx(100 * shared, abs=5)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ([], "a list of one or more"),
        ([{"weight": 1}], "needs a source"),
        ([{"source": "a", "weight": 0}], "above 0, not 0"),
        ([{"source": "a", "weight": "much"}], "above 0, not 'much'"),
        ([{"source": "a", "weight": math.inf}], "above 0"),
        ([{"source": "a", "colum": "x"}], "unknown setting 'colum'"),
        ([{"source": "a", "max_chars": "all"}], "max_chars cannot be 'all'"),
        (["python-stdlib", "absent.txt"], "No such file"),
    ],
)
def test_a_mistake_in_a_mixture_is_named(source, cause, refused, tmp_path):
    (tmp_path / "mixed.yaml").write_text(yaml.safe_dump({"data": {"source": source, "max_chars": 100_000}}))
    assert cause in refused("fit", "--config=mixed.yaml")


@pytest.mark.parametrize("source", ["[lg]*.jsonl", "2024", "{a}.txt", "a: b.txt"])
def test_a_name_that_looks_like_yaml_stays_a_name(source):
    assert parse_run([f"--data.source={source}"], "fz fit", "").data.source.endswith(source)


def test_a_machine_check_and_a_study_take_a_mixture(mixture, fz, tmp_path, monkeypatch):
    monkeypatch.setattr("fz.study.runner.run_command", lambda arguments, **_: Exit(main(arguments), "", 0))
    settings = {name: value for name, value in SMALL_RUN.items() if name != "trainer.max_steps"}
    (tmp_path / "mixed.yaml").write_text(yaml.safe_dump(nest(settings | {"data.source": mixture})))
    assert "This machine will do" in fz("check", "--config=mixed.yaml").out
    study = {"base": "mixed.yaml", "codecs": ["baseline", "paper"], "seeds": [1], "budget": {"steps": 2}}
    study["sources"] = [{"name": "mixed", "source": mixture}]
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
    result = fz("compare", "--config=study.yaml", "--run_dir=study")
    assert result.status == 0, result.err
    scores = [json.loads(path.read_text()) for path in (tmp_path / "study").glob("*/*/seed-1/evaluation.json")]
    assert [list(each["by_source"]) for each in scores] == [list(ALPHABETS)] * 2
