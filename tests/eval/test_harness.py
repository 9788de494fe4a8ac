"""lm-eval's tasks: on files in their published columns, and item by item against lm-eval's own `hf` model."""

import json
import socket

import pytest
from commands import run_process
from lm_eval import simple_evaluate
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager
from made_up_files import as_csv, as_parquet, jsonl
from samples import python_documents
from small_models import outside_tokenizer, random_model

import fz as package
from fz.errors import FzError
from fz.eval.tasks.harness_model import harness_model
from fz.generate.settings import Decoding
from fz.models.network import network_of

WORDS = ["value", "index", "name", "item", "total", "node"]
PUBLISHED = {
    "hellaswag": [
        {"activity_label": "Baking", "ctx_a": f"A {w} is warm.", "ctx_b": "she", "endings": WORDS[:4], "label": "2"}
        for w in WORDS
    ],
    "arc_easy": [
        {"id": w, "question": f"A {w}?", "choices": {"text": WORDS[:2], "label": ["1", "2"]}, "answerKey": "2"}
        for w in WORDS
    ],
    "mmlu": [
        {"question": f"A {w}?", "subject": ["anatomy", "virology"][len(w) % 2], "choices": WORDS[:4], "answer": 3}
        for w in WORDS
    ],
    "winogrande": [
        {"sentence": f"The {w} was _ today.", "option1": "red", "option2": "None", "answer": "2"} for w in WORDS
    ],
    "piqa": [{"goal": f"Get a {w}", "sol1": "Return it", "sol2": "Drop the path", "label": 1} for w in WORDS],
    "lambada_openai": [{"text": f"Return the name of the {w}"} for w in WORDS],
    "xcopa_it": [
        {"premise": f"Un {w}.", "choice1": "Piove.", "choice2": "Nevica.", "question": "cause", "label": 1}
        for w in WORDS
    ],
}


def test_the_published_sets_run_from_files_of_any_format_with_no_network(finished_run, tmp_path, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it went to the network"))
    found = []
    for suffix, spelled in {"jsonl": jsonl, "csv": as_csv, "parquet": as_parquet}.items():
        for name, rows in PUBLISHED.items():
            (tmp_path / f"{name}.{suffix}").write_bytes(spelled(rows))
        tasks = [f"{name}={tmp_path / name}.{suffix}" for name in PUBLISHED]
        scores = package.evaluate(finished_run, tasks=tasks, num_fewshot=1, prompts=0, output=tmp_path / "out")["tasks"]
        found.append(
            {name: (own["num_items"], own["accuracy_pct"], own["answer_bits"]) for name, own in scores.items()}
        )
        assert [own["chance_pct"] for own in scores.values()] == [25, 50, 25, 50, 50, 0, 50]
        assert scores["piqa"]["lm_eval"]["piqa"]["acc,none"] == pytest.approx(scores["piqa"]["accuracy_pct"] / 100)
    assert found[0] == found[1] == found[2]
    assert [count for count, *_ in found[0].values()] == [6] * 7


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("piqa", [row | {"label": -1} for row in PUBLISHED["piqa"]], "-1 for its right answer"),
        ("piqa", PUBLISHED["winogrande"], "columns of its dataset"),
        ("mmlu", [row | {"subject": "cookery"} for row in PUBLISHED["mmlu"]], "tells them apart"),
        ("mmlu_anatomy", PUBLISHED["mmlu"][::-1], "no part of mmlu_anatomy"),
        ("piqua", PUBLISHED["piqa"], "no task 'piqua'"),
    ],
)
def test_a_file_that_is_not_the_named_set_is_refused(name, rows, message, finished_run, tmp_path):
    (tmp_path / "a.jsonl").write_bytes(jsonl(rows))
    with pytest.raises(FzError, match=message):
        package.evaluate(finished_run, tasks=f"{name}={tmp_path / 'a.jsonl'}", prompts=0, output=tmp_path / "out")


@pytest.fixture(scope="module")
def both():
    tokenizer, model = outside_tokenizer("byte-level"), random_model(500)
    with (own := network_of(model, tokenizer)).evaluating():
        yield (
            harness_model(own, tokenizer, "Scoring", Decoding()),
            HFLM(model, tokenizer=tokenizer.wrapped, device="cpu"),
        )


def test_answers_and_rolling_scores_are_those_of_lm_evals_own_model(both):
    texts = ["def get", python_documents(1)[0], "x = 1\n"]
    options = [{"until": [], "max_gen_toks": 30}, {"until": ["zz", "e", "6"], "max_new_tokens": 20}]
    asked = [Instance("generate_until", {}, (text, own), 0) for own in options for text in texts]
    ours, theirs = (model.generate_until(asked) for model in both)
    assert [own.replace("\ufffd", "") for own in ours] == [own.replace("\ufffd", "") for own in theirs]
    asked = [Instance("loglikelihood_rolling", {}, (text,), 0) for text in texts]
    assert both[0].loglikelihood_rolling(asked) == pytest.approx(both[1].loglikelihood_rolling(asked), rel=1e-5)


def test_an_answer_goes_on_past_a_cycle_and_the_context_and_may_be_sampled(both):
    def answers(**options):
        return both[0].generate_until([Instance("generate_until", {}, ("def", options), 0)] * 2)

    assert len(answers(max_gen_toks=120)[0]) > 2 * len(answers(max_gen_toks=40)[0])
    assert len(set(answers(max_gen_toks=9, temperature=3.0))) == 2
    with pytest.raises(FzError, match="num_beams"):
        answers(num_beams=4)


def test_two_processes_give_lm_evals_figures_for_each_item_of_a_five_shot_task(tmp_path, warm_python):
    tokenizer = outside_tokenizer("byte-level")
    random_model(500).save_pretrained(tmp_path / "model")
    tokenizer.save(tmp_path / "model")
    (tmp_path / "a.json").write_bytes(jsonl([{"q": word, "a": ["if", "None"], "y": len(word) % 2} for word in WORDS]))
    data = {"data_files": {"test": str(tmp_path / "a.json")}, "cache_dir": str(tmp_path / "hf")}
    task = {
        "task": "own",
        "dataset_path": "json",
        "dataset_kwargs": data,
        "test_split": "test",
        "fewshot_split": "test",
    }
    task |= {"output_type": "multiple_choice", "doc_to_text": "q", "doc_to_choice": "a", "doc_to_target": "y"}
    (tmp_path / "own.yaml").write_text(json.dumps(task))
    (tmp_path / "a.txt").write_text("Some text.")
    options = ["--tasks=own.yaml", "--num_fewshot=5", "--limit=4", "--prompts=0", "--source=a.txt", "--split=all"]
    result = run_process(["evaluate", "model", *options, "--devices=2", "--output=out"], cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    peer = HFLM(random_model(500), tokenizer=tokenizer.wrapped, device="cpu")
    manager = TaskManager(include_path=str(tmp_path), include_defaults=False)
    samples = simple_evaluate(peer, tasks=["own"], num_fewshot=5, limit=4, task_manager=manager)["samples"]["own"]
    ours = list(map(json.loads, (tmp_path / "out" / "tasks.jsonl").read_text().splitlines()))
    nats = [-own["filtered_resps"][own["doc"]["y"]][0] for own in samples]
    assert [own["answer_bits"] * 0.693147 for own in ours] == pytest.approx(nats, abs=1e-3)
    assert [own["accuracy_pct"] for own in ours] == [own["acc"] for own in samples]
