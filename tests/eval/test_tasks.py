import itertools
import json
import math
import random

import numpy as np
import pytest
import torch
from commands import fit_arguments
from made_up_files import as_csv, as_parquet, jsonl
from samples import python_documents
from small_models import outside_tokenizer, random_model

import fz as package
from fz.codec import Codec, Tokenizer
from fz.codec.codec import PRESETS
from fz.codec.instructions import TITLE
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.errors import FzError
from fz.eval.continuations import ContinuationScorer
from fz.eval.interface import HeldOutText
from fz.eval.settings import EvaluationSettings
from fz.eval.statistics import clustered_estimate
from fz.eval.tasks import find_tasks
from fz.eval.tasks.built_in import LastWordTask, TyposTask, misspelt
from fz.eval.tasks.questions import ranking_figures
from fz.models.architectures import untrained_model
from fz.models.network import network_of
from fz.models.settings import ModelSettings
from fz.runtime.config_files import read_config
from fz.tokenizers.bpe import tokenizer_of
from fz.tokenizers.coverings import CoveringFinder
from fz.tokenizers.vocabulary import Vocabulary, codec_chars

PAIRS = [{"sentence_good": "Return the name.", "sentence_bad": "Return name the."}] * 2
WORDS = [
    {"context": "def getName(value):\n    if value is", "continuation": "None"},
    {"context": "今天", "continuation": "雨"},
]
CHOICES = [{"query": "Q: What?\n" * 30, "choices": ["The total. " * 30, "É", "a node"], "gold": 2}]
FILES = {"pairs": PAIRS, "words": WORDS, "choices": CHOICES}
_DENSE = Codec.parse({"preset": "dense", "choose_operators": False})
_PHRASES = ((" a", " b"), (" b", ","), (" b", TITLE.char), (" b", " a"), (" a b", ","), (" b", "b"))
TOYS = {
    "dense": tokenizer_of(
        _DENSE, Vocabulary(" ,ab" + codec_chars(_DENSE), ((" ", "a"), (" ", "b")), frozenset(), _PHRASES)
    ),
    "compound": tokenizer_of(
        Codec.preset("compound"),
        Vocabulary(" ,ab", (), frozenset(), prefixes=(" ", ", ", " b ", " b, ", " bb "), common=("b",)),
    ),
}


def network(tokenizer, context=16, spread=0.3):
    torch.manual_seed(0)
    model = untrained_model(ModelSettings(num_layers=1, width=8, num_heads=2), tokenizer, context)
    for parameter in model.parameters():
        parameter.data += spread * torch.randn_like(parameter)
    return network_of(model.eval(), tokenizer)


def probability(model, rows):
    with model.evaluating():
        scores = [model.log_probabilities(torch.tensor([row[:-1]]), torch.tensor([row[1:]])).sum() for row in rows]
    return sum(math.exp(score) for score in scores)


def covering(tokenizer, ids, text):
    """Return every sequence of `ids` that spells `text`, or runs past it with its last token, into another word."""
    found, rows = [], [()]
    while rows:
        longer = [(*row, token) for row, token in itertools.product(rows, ids)]
        spelled = {row: tokenizer.stream(row) for row in longer}
        goal = tokenizer.codec.encode(text)
        found += [row for row, own in spelled.items() if own.startswith(goal) and own[len(goal) :][:1] not in "ab"]
        found += [row for row, own in spelled.items() if own == goal]
        rows = [row for row, own in spelled.items() if goal.startswith(own) and own != goal]
    return found


def test_with_phrases_and_operators_it_is_the_sum_over_the_tokenizers_own_spellings_and_below_that_over_all():
    tokenizer, model = TOYS["dense"], network(TOYS["dense"])
    ids = [token for token, text in enumerate(tokenizer.spellings()) if set(text) & {*" ,ab", TITLE.char}]

    def is_own(row):  # all but its last token are what the tokenizer makes of their text
        return tokenizer.encode(tokenizer.decode(row[:-1], errors="ignore")) == list(row[:-1])

    sums = {}
    for text in ("A a", "A a b"):
        rows = covering(tokenizer, ids, text)
        own = [
            row
            for row in rows
            if row == tuple(tokenizer.encode(text))
            or (is_own(row) and tokenizer.stream(row) != tokenizer.codec.encode(text))
        ]
        assert 2 < len(own) < len(rows)
        sums[text] = probability(model, own)
        assert sums[text] < probability(model, rows)
    with model.evaluating():
        [score] = ContinuationScorer(model, tokenizer).score([("A a", " b")])
    assert score.log_probability == pytest.approx(math.log(sums["A a b"] / sums["A a"]), abs=1e-5)


def test_with_compound_a_word_may_be_a_base_or_the_start_of_a_prefix():
    tokenizer, model = TOYS["compound"], network(TOYS["compound"])
    own, units = tokenizer.encode("a a b"), range(tokenizer.num_ids // 6)
    rows = [own, *([*own[:2], prefix * len(units) + unit] for prefix in (3, 4) for unit in units)]  # ` b ` and ` b, `
    with model.evaluating():
        [score] = ContinuationScorer(model, tokenizer).score([("a a", " b")])
        found = model.log_probabilities(torch.tensor(rows)[:, :-1], torch.tensor(rows)[:, 1:])[:, -1]
    assert score.log_probability == pytest.approx(found.logsumexp(0).item(), abs=1e-4)


@pytest.mark.parametrize(("context", "rest"), [("a ab", "ba"), ("a abb", "a")])
def test_a_context_that_ends_on_a_stem_or_inside_an_ending_stands_for_every_position_that_goes_on_so(context, rest):
    vocabulary = Vocabulary(" ab", (("a", "b"),), frozenset(), prefixes=(" ",), endings=("a", "ba", "bb"))
    tokenizer = tokenizer_of(Codec.preset("compound"), vocabulary)
    model, (first, whole) = network(tokenizer), tokenizer.encode("a abba")
    spelled = {token: tokenizer.decode([token], errors="ignore") for token in range(tokenizer.num_ids)}
    going_on = [token for token, text in spelled.items() if text.startswith(context[1:])]
    going_on = [token for token in going_on if tokenizer.parts(token)[0] and tokenizer.parts(token)[1] >= 258]
    with model.evaluating():
        [score] = ContinuationScorer(model, tokenizer).score([(context, rest)])
        found = model.predict([[first]]).log_probabilities(0, np.array([whole, *going_on]))
    # The scorer also counts longer spellings, each of which has another position and so almost no weight.
    assert score.log_probability == pytest.approx(found[0] - np.logaddexp.reduce(found[1:]), abs=0.05)


@pytest.mark.parametrize("name", ["baseline", "paper", "dense"])
def test_a_context_that_ends_inside_a_word_covers_the_tokens_of_the_whole(name, tokenizers):
    tokenizer = tokenizers[name]
    whole = tokenizer.encode("if value is None")
    coverings = CoveringFinder(tokenizer).coverings("if val", within_run=True)
    assert (
        sum(tuple(whole[: len(ids)]) == ids and (last is None or whole[len(ids)] in last) for ids, last in coverings)
        == 1
    )


def test_plain_bpe_gets_what_lm_evals_own_model_gives_it():
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM

    tokenizer, model = outside_tokenizer("byte-level"), random_model(500)
    pairs = [
        ("", "Return the name."),
        ("x = ", "value + 1"),
        ("Q?\n", "So."),
        (python_documents(1)[0][:400] + "x", " node"),
    ]
    for context in ("def get", "if node is", "return 1", "x"):
        ids = torch.tensor([tokenizer.encode(context)])
        pairs.append((context, tokenizer.decode([int(model(ids).logits[0, -1].argmax())])))
    pairs = [pair for pair in pairs if pair[1].strip() and (not pair[0][-1:].isalpha() or not pair[1][0].isalpha())]
    peer = HFLM(model, tokenizer=tokenizer.wrapped, device="cpu")
    expected = peer.loglikelihood([Instance("loglikelihood", {}, pair, 0) for pair in pairs])
    with (own := network_of(model, tokenizer)).evaluating():
        found = ContinuationScorer(own, tokenizer).score(pairs, greedy=True)
    assert [score for score, *_ in found] == pytest.approx([score for score, _ in expected], abs=1e-3)
    assert [is_greedy for _, is_greedy, _ in found] == [is_greedy for _, is_greedy in expected]
    assert {is_greedy for _, is_greedy, _ in found} == {True, False}


def test_a_continuation_that_is_longer_than_the_context_is_scored_whole():
    tokenizer = Tokenizer.train(["a"], "bytes")
    model = network(tokenizer, context=8, spread=0.0)
    model.model.get_input_embeddings().weight.data.zero_()  # each of 258 ids is as likely
    with model.evaluating():
        [score] = ContinuationScorer(model, tokenizer).score([("x" * 30, " y" * 20)])
    assert score.log_probability == pytest.approx(-40 * math.log(258))


@pytest.fixture
def task_files(tmp_path):
    for name, rows in FILES.items():
        (tmp_path / f"{name}.jsonl").write_bytes(jsonl(rows))
    items = [
        {"q": "Return the", "a": ["name", "zqxv", "3 )("], "right": 0},
        {"q": "if node is", "a": ["q", "None"], "right": 1},
    ]
    (tmp_path / "local.json").write_bytes(jsonl(items))
    task = {
        "task": "local",
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(tmp_path / "local.json")}, "cache_dir": str(tmp_path / "hf")},
    }
    task |= {
        "test_split": "test",
        "output_type": "multiple_choice",
        "doc_to_text": "q",
        "doc_to_choice": "a",
        "doc_to_target": "right",
    }
    (tmp_path / "local.yaml").write_text(
        json.dumps(task | {"metric_list": [{"metric": "acc"}, {"metric": "acc_norm"}]})
    )
    same = [{"query": item["q"], "choices": item["a"], "gold": item["right"]} for item in items]
    (tmp_path / "same.jsonl").write_bytes(jsonl(same))
    return task


@pytest.mark.parametrize("codec", PRESETS)
def test_every_preset_finishes_every_kind_of_task_with_no_item_lost(codec, fz, corpus_file, task_files, tmp_path):
    names = "pairs.jsonl,words.jsonl,choices.jsonl,local.yaml,same.jsonl,last-word,typos"
    changes = {
        "data__codec": codec,
        "trainer__max_steps": 1,
        "model__embedding": "composed",
        "data__max_validation_chars": 600,
    }
    result = fz(*fit_arguments(corpus_file, "run", evaluation__tasks=names, **changes))
    assert "choices: Accuracy % (chance 33.3)" in result.out, result.err
    tasks = json.loads((tmp_path / "run" / "evaluation.json").read_text())["tasks"]
    assert [own["num_items"] for own in tasks.values()][:5] == [2, 2, 1, 2, 2]
    assert [own["chance_pct"] for own in tasks.values()][1:-1] == pytest.approx([0, 100 / 3, 250 / 6, 250 / 6, 0])
    assert all(
        own["interval"][0] <= own["accuracy_pct"] <= own["interval"][1] and own["answer_bits"] > 0
        for own in tasks.values()
    )
    for key in ("accuracy_pct", "accuracy_norm_pct", "answer_bits"):
        assert tasks["local"][key] == pytest.approx(tasks["same"][key], rel=1e-5)
    lines = (tmp_path / "run" / "tasks.jsonl").read_text().splitlines()
    assert len(lines) == sum(own["num_items"] for own in tasks.values())


@pytest.mark.parametrize("codec", ["baseline", "dense", "{preset: compound, prefix_words: 3}"])
def test_a_model_that_knows_a_text_writes_its_words_wherever_its_tokens_end(codec, fz, tmp_path):
    line = "The Queen of the north, and the king of the south, met in the hall.\n"
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "train.jsonl").write_bytes(jsonl([{"text": f"{line * 9}{number}"} for number in range(60)]))
    (tmp_path / "a" / "valid.jsonl").write_bytes(jsonl([{"text": "Another text altogether."}]))
    ends = [at for at in range(12, len(line) - 2) if line[at] == " "]
    items = [{"context": line + line[:at], "continuation": line[at:].split()[0].strip(",.")} for at in ends]
    (tmp_path / "right.jsonl").write_bytes(jsonl(items))
    (tmp_path / "cut.jsonl").write_bytes(jsonl([item | {"continuation": item["continuation"][:-1]} for item in items]))
    assert (
        fz(
            *fit_arguments(
                "a",
                "run",
                data__codec=codec,
                model__architecture="modern",
                trainer__max_steps=150,
                trainer__val_check_interval=150,
                checkpoint__every_steps=150,
                model__dropout=0,
            )
        ).status
        == 0
    )
    tasks = package.evaluate("run", tasks=[tmp_path / "right.jsonl", "cut.jsonl"], prompts=0)["tasks"]
    assert (tasks["right"]["accuracy_pct"], tasks["cut"]["accuracy_pct"]) == (100, 0)
    assert tasks["right"]["answer_bits"] < 1


@pytest.mark.parametrize("name", FILES)
def test_a_table_of_any_format_holds_the_same_questions(name, tmp_path):
    rows = FILES[name]
    windows = as_csv(rows).decode().encode("utf-16")
    forms = {"a.jsonl": jsonl(rows), "b.csv": as_csv(rows), "c.parquet": as_parquet(rows), "d.csv": windows}
    for file_name, content in forms.items():
        (tmp_path / file_name).write_bytes(content)
    first, *others = (task.questions(None) for task in find_tasks([str(tmp_path / name) for name in forms]))
    assert others == [first] * 3
    assert [question.choices[-1] for question in first][-1] == {
        "pairs": " Return name the.",
        "words": "雨",
        "choices": "a node",
    }[name]
    assert name != "words" or first[0].choices == [" None"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [{"question": "a", "answer": "b"}],
            r"line 1 has the keys question, answer.*minimal pairs.*query, choices, gold",
        ),
        ([CHOICES[0] | {"gold": 3}], "gold is .* from 0 to 2"),
        ([*PAIRS, PAIRS[0] | {"sentence_bad": None}], "line 3, .* where a text belongs"),
        ([], "no items"),
        (
            [{"query": "One and one make", "choices": ["2", "3", "4"], "gold": "2"}],
            "index of '4' and the text",
        ),
        ([{"query": "It costs", "choices": [1.50, 2], "gold": 0}], "1.5, which may not be how that was written"),
        ([{"query": "Is it?", "choices": [True, False], "gold": 0}], "Put it in quotes"),
        ([WORDS[0] | {"choices": ["a", "b"]}], "it has choices, for which"),
        ([PAIRS[0] | {"gold": 1}], "it has gold, for which"),
    ],
)
def test_a_file_of_another_shape_is_refused_before_training(rows, message, tmp_path):
    (tmp_path / "a.jsonl").write_bytes(jsonl(rows))
    with pytest.raises(FzError, match=message):
        package.fit(run_dir=tmp_path / "run", evaluation={"tasks": str(tmp_path / "a.jsonl")})
    assert not (tmp_path / "run").exists()


def questions_in(folder, *rows):
    (folder / "a.jsonl").write_bytes(jsonl(rows))
    return find_tasks([str(folder / "a.jsonl")])[0].questions(None)


def test_each_field_of_an_item_reaches_the_model_or_is_named(tmp_path, capsys):
    rows = [
        {"context": "A key lay there.", "query": "Where?", "choices": ["mat", "pot"], "gold": "pot", "hint": "No"},
        {"query": "答：", "choices": ["yes", 10], "gold": "1"},
        {"context": "So.", "sentence_good": "It is.", "sentence_bad": "It are.", "UID": "verbs"},
        {"sentence_good": "他来了。", "sentence_bad": "他了来。"},
    ]
    assert [question[:4] for question in questions_in(tmp_path, *rows)] == [
        ("A key lay there.\nWhere?", [" mat", " pot"], 1, "A key lay there."),
        ("答：", ["yes", "10"], 1, None),
        ("So.", [" It is.", " It are."], 0, "verbs"),
        ("1。", ["他来了。", "他了来。"], 0, None),
    ]
    assert "does not see these fields of a: hint." in capsys.readouterr().err


def test_a_tie_is_a_guess_and_the_length_in_bytes_may_turn_a_ranking():
    figures = ranking_figures([-4.0, -6.0, -4.0], [" ab", " éé", " c"], 0)
    assert (figures["accuracy_pct"], figures["accuracy_norm_pct"]) == (0.5, 0)
    assert ranking_figures([-4.0, -6.0], [" ab", " éé"], 1)["accuracy_norm_pct"] == 1


def test_a_run_reports_ties_examples_a_limit_and_the_items_that_it_trained_on(finished_run, fz, tmp_path):
    trained = next(stage(Source(source=read_config(finished_run / "config.yaml")["data"]["source"])).train.documents())
    lines = [line.strip().upper() for line in trained.splitlines() if "Return" in line][:2]
    texts = [*lines, "No such sentence is there.", "Nor this one.", "Beyond the limit."]
    (tmp_path / "ties.jsonl").write_bytes(jsonl([{"sentence_good": text, "sentence_bad": text} for text in texts]))
    result = fz("evaluate", finished_run, "--tasks=ties.jsonl", "--limit=4", "--prompts=0", "--output=out")
    assert "ties: Accuracy %, without the 50% trained on" in result.out
    plain = json.loads((tmp_path / "out" / "evaluation.json").read_text())["tasks"]["ties"]
    assert [plain[key] for key in ("num_items", "accuracy_pct", "train_overlap_pct")] == [4, 50, 50]
    assert plain["without_overlap"]["num_items"] == 2
    shots = package.evaluate(finished_run, tasks="ties.jsonl", num_fewshot=2, limit=4, prompts=0, output="shots")
    assert shots["tasks"]["ties"]["answer_bits"] != plain["answer_bits"]
    task = find_tasks(["ties.jsonl"])[0]
    for index, question in enumerate(pool := task.questions(None)):
        *examples, own = task._with_examples(pool, index, 4).context.split("\n\n")
        assert (sorted(examples), own) == (sorted(q.solved for q in pool if q != question), question.context)


def in_script(letters, space, end):
    rng = random.Random(0)
    words = ["".join(rng.choices(letters, k=rng.randrange(2, 7))) for _ in range(150)]
    return ["".join(space.join(rng.choices(words, k=12)) + end for _ in range(4)) + "\n" for _ in range(200)]


SCRIPTS = {
    "Latin": in_script("abcçdeğıklmnoöşü", " ", ". "),
    "Cyrillic": in_script("абвгдежиклмнопрс", " ", "! "),
    "Devanagari": in_script(["क", "कि", "म", "ल", "है", "र", "स", "ता"], " ", " है । "),
    "Han": in_script("天地人山水火木金土日月", "", "。"),
}


@pytest.fixture(scope="module", params=SCRIPTS)
def held_out(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("script") / "text.jsonl"
    path.write_bytes(jsonl([{"text": text} for text in SCRIPTS[request.param]]))
    return HeldOutText(stage(Source(source=str(path), validation_fraction=0.3)))


def test_last_word_knows_the_sentence_ends_of_each_script(held_out):
    assert len(LastWordTask().questions(held_out)) >= 2 * held_out.corpus.validation.num_documents


@pytest.mark.parametrize("codec", PRESETS)
def test_an_untrained_model_scores_the_stated_chance_on_typos(codec, held_out):
    tokenizer = Tokenizer.train(held_out.corpus.train.documents(), codec, 900)
    with (model := network(tokenizer, context=512, spread=0.0)).evaluating():
        found = TyposTask().evaluate(model, tokenizer, held_out, EvaluationSettings(limit=80)).facts["tasks"]["typos"]
    low, high = found["intervals"]["chance_pct"]
    assert low <= found["accuracy_pct"] <= high


@pytest.mark.parametrize(("num_clusters", "sizes"), [(67, (100, 101)), (20, (5, 60)), (300, (1, 5))])
def test_the_intervals_of_clustered_items_cover_the_truth_in_93_to_97_of_100_trials(num_clusters, sizes):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        clusters = np.repeat(np.arange(num_clusters), rng.integers(*sizes, num_clusters))
        ease = rng.beta(3, 2, num_clusters)[clusters]
        share = clustered_estimate(1.0 * (rng.random(len(ease)) < ease), clusters, is_share=True).interval
        bits = clustered_estimate(10 * ease + rng.normal(0, 2, len(ease)), clusters, is_share=False).interval
        covered.append([share[0] <= 60 <= share[1], bits[0] <= 6 <= bits[1]])
    assert np.mean(covered, 0) == pytest.approx([0.95, 0.95], abs=0.02)


def test_a_typo_is_one_small_change_within_a_word():
    changed = {misspelt(f"{number} house") for number in range(300)}
    words = {text.partition(" ")[2] for text in changed}
    assert words == {"huse", "hoouse", "huose", "hose", "houuse", "hosue", "houe", "housse", "houes"}
    assert np.unique([misspelt("the same house") for _ in range(3)]).size == 1
