import json
import pickle
import time

import pytest
from commands import fit_keywords
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import HARD_TEXTS, python_documents, tricky_text
from small_models import random_model
from transformers import AutoTokenizer

import fz as package
from fz import FzError
from fz.codec import Codec, Tokenizer
from fz.codec import rules as patterns
from fz.generate.continuation import Prompt, TextStream
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models import load_model
from fz.study.definition import load_study

PLURAL = {"name": "PLURAL", "encode": [r"^( ?\p{Ll}{3,})s$", r"\1"], "decode": [r"^(.+)$", r"\1s"]}
DIGITS = r"\p{N}{1,3}(?=(?:\p{N}{3})*(?!\p{N}))| ?\p{L}+| ?[^\s\p{L}\p{N}]+|\s+"
TEXT = " cats and 1234567 Dogs chase birds, 12 times"
DOCUMENTS = [document.replace(" of ", " items of 1234567 ") for document in python_documents(40)]

_PARTS = [
    r"\p{Ll}",
    r"\p{L}+",
    r"\w",
    r"\s*",
    "a",
    "A+",
    ".",
    ".?",
    r"\d{1,3}",
    " ?",
    "^",
    "$",
    "(?=a)",
    "(?<=.)",
    r"\K",
]
sequences = st.lists(st.sampled_from(_PARTS), min_size=1, max_size=3).map("".join)
splits = st.lists(sequences, min_size=1, max_size=3).map("|".join) | sequences.map("(?r){}".format)
changes = st.tuples(
    st.tuples(sequences, sequences).map("({0[0]}){0[1]}".format),
    st.sampled_from([r"\1", r"\1a", r"A\1", r"\1\1", "", " ", "\ue100"]),
)
affixes = st.sampled_from("aAb1 '\n\ue100").flatmap(  # rules whose inverse is right, so that they apply often
    lambda char: st.sampled_from(
        [
            ((f"(?s)^(.+){char}\\Z", r"\1"), (r"(?s)^(.+)\Z", rf"\g<1>{char}")),
            ((f"(?s)^{char}(.+)", r"\1"), ("(?s)^(.+)", rf"{char}\1")),
            (("(?s)^(.+)", rf"\g<1>{char}"), (f"(?s)^(.+){char}\\Z", r"\1")),
        ]
    )
)
rules = st.lists(affixes | st.tuples(changes, changes), max_size=3).map(
    lambda pairs: [{"name": f"R{at}", "encode": pair[0], "decode": pair[1]} for at, pair in enumerate(pairs)]
)
flags = st.fixed_dictionaries(
    {"rules": rules, "split": st.none() | splits}
    | dict.fromkeys(("capitalize", "repeat", "word_case", "split_case", "split_operators"), st.booleans())
)


def test_a_rule_is_an_operator_and_a_split_gives_the_pieces():
    assert Codec(rules=[PLURAL]).explain(" cats") == ["PLURAL ␣cat"]
    assert Codec(rules=[PLURAL]).encode(" cats nap") == "\ue500 cat nap"
    assert Codec(split=DIGITS, repeat=False).explain("1234567") == ["1", "234", "567"]
    assert Codec(split=r"\d+").explain("a1 b") == ["a", "1", "␣b"]


def test_a_rule_is_left_out_where_its_inverse_gives_other_text():
    wrong = {"name": "PAST", "encode": ["(ed|t)$", ""], "decode": ["(.)$", r"\1ed"]}
    assert Codec(rules=[wrong]).explain("walked meant") == ["PAST walk", "␣meant"]


def test_a_base_that_would_run_into_the_next_piece_is_ended():
    codec = Codec(rules=[PLURAL], split=r"\p{L}{1,4}")
    assert codec.explain("catsup") == ["PLURAL cat", "END", "up"]
    assert Codec(split=r"\p{Lu}+|\p{Ll}+", word_case=True).explain("ABcd") == ["UPPER ab", "END", "cd"]


@settings(max_examples=400)
@given(flags=flags, text=tricky_text)
def test_any_rules_and_split_lose_no_text(flags, text):
    codec = Codec(**flags)
    assert codec.decode(codec.encode(text)) == text


@settings(max_examples=40)
@given(flags=flags, text=tricky_text, phrases=st.sampled_from([0, 0.2]))
@pytest.mark.filterwarnings("ignore:.*single bytes")
def test_their_tokenizer_loses_none_places_its_tokens_and_obeys_its_own_constraint(flags, text, phrases):
    learned = Tokenizer.train(HARD_TEXTS[:7] * 2, Codec(**flags, phrases=phrases), 700, normalize=False)
    tokenizer = pickle.loads(pickle.dumps(learned))
    ids, starts, ends = tokenizer.align(text + "x")
    assert (tokenizer.decode(ids), ids) == (text + "x", learned.encode(text + "x"))
    assert (starts[0], ends[-1], sorted(starts)) == (0, len(text) + 1, list(starts))
    grammar = tokenizer.constraint()
    state = grammar.after([])
    for token in [*ids, tokenizer.sep_id]:
        assert grammar.allows(state, token, 10_000)
        state = grammar.advance(state, token)


def test_a_split_cannot_teach_a_token_the_name_of_a_reserved_one():
    tokenizer = Tokenizer.train(["[SEP] <0xE4> " * 50], Codec(capitalize=False, serialize=False, split=r"\S+"), 700)
    assert tokenizer.decode(tokenizer.encode("[SEP] <0xE4> 中")) == "[SEP] <0xE4> 中"
    assert not {"[SEP]", "<0xE4>"} & set(tokenizer.spellings())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"rules": [PLURAL | {"encode": [r"^(a|a)+(a|aa)+\1$", ""]}]}, "rule PLURAL takes too long"),
        ({"split": r"(a|a)+(a|aa)+\1b"}, "split takes too long"),
        ({"split": "((a{1000}){1000}){1000}"}, "100,000 copies"),
        ({"split": "("}, "not valid"),
        ({"split": 3}, "pattern in quotes"),
        ({"rules": [PLURAL | {"decode": ["(.+)", r"\2"]}]}, "PLURAL cannot write"),
        ({"rules": [PLURAL | {"decode": "s"}]}, "a pattern and its replacement"),
        ({"rules": [PLURAL | {"name": "UPPER"}]}, "UPPER is taken"),
        ({"rules": [{"name": "A"}]}, "has a name, encode and decode"),
        ({"rules": PLURAL}, "must be a list"),
    ],
)
def test_what_cannot_work_is_refused_by_name(flags, message):
    with pytest.raises(FzError, match=message):
        Codec(**flags)


def test_the_time_that_a_caller_takes_does_not_count_against_the_pattern(monkeypatch):
    monkeypatch.setattr(patterns, "_SECONDS", 0.05)
    matches = []
    for match in patterns.split_by(r"\d", "a1b2c3"):
        matches.append(match)
        busy_until = time.process_time() + 0.06
        while time.process_time() < busy_until:
            pass
    assert matches == list("a1b2c3")


def test_one_pause_of_the_process_does_not_refuse_a_pattern(monkeypatch):
    codec, compiled, paused = Codec(rules=[PLURAL], split=DIGITS), patterns._compiled, set()

    def after_a_pause(pattern):
        if pattern not in paused:
            paused.add(pattern)
            raise TimeoutError
        return compiled(pattern)

    monkeypatch.setattr(patterns, "_compiled", after_a_pause)
    assert codec.explain("otters 1234") == ["PLURAL otter", "␣", "1", "234"]
    assert len(paused) == 3


def test_a_subclass_is_refused_and_not_ignored():
    class Mine(Codec):
        def encode(self, text):
            return text.lower()

    with pytest.raises(FzError, match=r"Mine is a subclass.*rules"):
        Tokenizer.train(["Hello"], Mine())


@pytest.fixture(scope="module")
def ruled():
    return Tokenizer.train(DOCUMENTS, Codec(rules=[PLURAL], split=DIGITS), 800)


def test_streamed_text_waits_for_the_end_of_a_base(ruled):
    ids, stream, prompt = ruled.encode(TEXT), TextStream(), Prompt.of(ruled, "x")
    parts = [stream.new_text(prompt, ids[:end]) for end in range(1, len(ids) + 1)]
    assert "".join(parts) + stream.rest() == TEXT
    assert sum(map(bool, parts)) > 3


def test_a_rule_can_be_masked_by_its_name(ruled):
    def rule_count(**options):
        generator = Generator(random_model(800), ruled, Decoding(max_new_tokens=30, temperature=50.0, **options))
        generations = generator.generate([" cats"] * 60)
        assert not any(generation.malformed for generation in generations)
        return sum(ruled.stream(generation.ids).count("\ue500") for generation in generations)

    assert rule_count() > rule_count(mask_operators="plural") == 0


def test_they_train_generate_and_export(fz, tmp_path):
    source = tmp_path / "text.jsonl"
    source.write_text("".join(json.dumps({"text": text}) + "\n" for text in DOCUMENTS))
    odd = {"name": "ODD", "encode": ["[a-z]", "1"], "decode": ["true", ""]}  # YAML would take these for other things
    codec = Codec(rules=[PLURAL, odd], split=DIGITS)
    keywords = fit_keywords(source, data__codec=codec, trainer__max_steps=3, evaluation__prompts=3)
    run = package.fit(run_dir="run", **keywords)
    assert (run.evaluation["malformed_pct"], run.evaluation["constraint"]) == (0, "grammar")
    assert "already finished" in fz("fit", "--config", "run/config.yaml", "--run_dir", "run").err
    tokenizer = load_model("run")[1]
    assert tokenizer.codec == codec
    assert fz("export", "run", "out").status == 0
    exported = AutoTokenizer.from_pretrained("out", trust_remote_code=True)
    encoded = exported(TEXT, return_offsets_mapping=True)
    assert (encoded["input_ids"], exported.decode(encoded["input_ids"])) == (tokenizer.encode(TEXT), TEXT)
    assert encoded["offset_mapping"][0] == (0, 5)  # PLURAL, on " cats"


def test_they_are_flags_of_commands_and_arms_of_a_study(fz, tmp_path, corpus_file):
    given = json.dumps({"rules": [PLURAL], "split": DIGITS})
    assert fz("explain", "--codec", given, " cats").out == "PLURAL ␣cat\n"
    rows = json.loads(fz("vocab", corpus_file, "--codecs", f"paper,{given}", "--vocab_size", 700, "--json").out)
    assert list(rows) == ["paper", given]
    arms = ["baseline", {"name": "plural", "rules": [PLURAL]}, {"name": "digits", "codec": "dense", "split": DIGITS}]
    study = {"base": "starter", "sources": [str(corpus_file)], "codecs": arms, "seeds": [1], "budget": {"steps": 1}}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    _, plural, digits = (Codec.parse(run.describe().data.codec) for run in load_study("study.yaml").runs)
    assert (plural, digits.split, digits.phrases) == (Codec(rules=[PLURAL]), DIGITS, 0.15)
