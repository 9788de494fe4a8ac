import json
import os
import random
import subprocess
import sys
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import tokenizers as stock
from hypothesis import given
from hypothesis import strategies as st
from samples import HARD_TEXTS, PRESETS, python_documents, tricky_text

from fz import FzError
from fz.codec import Codec, Tokenizer
from fz.codec.codec import codec_flags
from fz.tokenizers.bpe import restore_tokenizer
from fz.tokenizers.learning import vocabulary as text_module
from fz.tokenizers.learning.phrases import learn_phrases
from fz.tokenizers.learning.vocabulary import read_training_text
from fz.tokenizers.phrases import SecondStage
from fz.tokenizers.vocabulary import FIRST_TEXT_ID, RESERVED_NAMES

NAMES = [*RESERVED_NAMES, "a", "b", "c"]
CODE = "".join(python_documents(3, seed=8))
code_like = st.lists(st.sampled_from(["    ", " ", "\t", "\n", "\r\n", "return", " if", "(", '"', "\u00a0", "☃", "7"]))


def names(tokenizer, text):
    return [tokenizer.names[index] for index in tokenizer.encode(text)]


def merged(parts, pair):
    """Apply one merge from the left, as a textbook does."""
    result = []
    for part in parts:
        if result and (result[-1], part) == pair:
            result[-1] += part
        else:
            result.append(part)
    return result


def textbook_phrases(text, count, longest):
    parts, known, phrases = list(text), ["a", "b", "c"], []
    while len(phrases) < count:
        pairs = [pair for pair in set(pairwise(parts)) if "".join(pair) not in known and len("".join(pair)) <= longest]
        savings = {pair: len(parts) - len(merged(parts, pair)) for pair in pairs}
        best = min(pairs, key=lambda pair: (-savings[pair], *map(known.index, pair)), default=None)
        if best is None or savings[best] < 2:
            break
        parts = merged(parts, best)
        known.append("".join(best))
        phrases.append(best)
    return tuple(phrases)


@pytest.mark.parametrize("seed", range(20))
def test_phrases_are_learned_and_applied_as_textbook_bpe_does(seed):
    rng = random.Random(seed)
    training, unseen = ("".join(rng.choices("aaabbc", k=300)) for _ in range(2))
    longest = rng.choice([2, 4, 7])
    phrases = learn_phrases(np.array([NAMES.index(char) for char in training]), NAMES, 25, longest)
    assert phrases == textbook_phrases(training, 25, longest)

    expected, ids = list(unseen), [NAMES.index(char) for char in unseen]
    for pair in phrases:
        expected = merged(expected, pair)
    all_names = [*NAMES, *map("".join, phrases)]
    assert [all_names[index] for index in SecondStage(NAMES, phrases).join(np.array(ids), ids)] == expected


def test_a_phrase_takes_indentation_and_a_line_end_but_no_digit_and_no_next_line():
    line = "    return a + 12 + b\n"
    tokenizer = Tokenizer.train([line * 9], "phrases", 600)
    assert names(tokenizer, line * 2) == ["    return a + ", "1", "2", " + b\n"] * 2


@pytest.mark.parametrize("name", ["phrases", "dense"])
def test_phrases_take_their_share_and_are_made_of_their_parts(name):
    codec = replace(Codec.preset(name), phrases=0.1, phrase_tokens=3)
    tokenizer = Tokenizer.train(python_documents(30) + HARD_TEXTS * 3, codec, 700)
    texts, parts = tokenizer.names, tokenizer._second_stage.parts
    assert len(set(texts)) == len(parts) == 700
    assert parts[:630] == [(index,) for index in range(630)]
    assert {len(ids) for ids in parts[630:]} == {2, 3}
    assert all(FIRST_TEXT_ID <= index < 630 for ids in parts[630:] for index in ids)
    assert ["".join(texts[index] for index in ids) for ids in parts] == texts


@pytest.mark.parametrize("name", ["phrases", "dense"])
def test_text_cut_at_line_ends_gives_the_same_ids(name, tokenizers):
    lines = [line + "\n" for line in CODE.splitlines() if line]
    encode = tokenizers[name].encode
    assert [index for line in lines for index in encode(line)] == encode("".join(lines))
    assert any(len(tokenizers[name]._second_stage.parts[index]) > 1 for index in encode(CODE))


@pytest.fixture(scope="module")
def plain_pair():
    odd_whitespace = "a \n \n\u00a0  b\t\t c\r\n\r\n  \t\n"
    tokenizer = Tokenizer.train([*python_documents(30), *HARD_TEXTS, odd_whitespace * 50], "phrases", 1000)
    state, ids = tokenizer.state(), {name: index for index, name in enumerate(tokenizer.names)}
    merges = [tuple(pair) for pair in state["merges"] + state["phrases"]]
    return tokenizer, stock.models.BPE(ids, merges, byte_fallback=True)


@given(st.one_of(tricky_text, code_like.map("".join), st.sampled_from([CODE, *HARD_TEXTS])))
def test_the_preset_phrases_is_a_stock_bpe_with_no_split(plain_pair, text):
    tokenizer, bpe = plain_pair
    text = unicodedata.normalize("NFC", CODE[:100] + text)
    assert tokenizer.encode(text) == [token.id for token in bpe.tokenize(text)]


def test_join_marks_keeps_a_word_whole():
    text = "हिन्दी தமிழ் ที่นี่ မြန်မာ"
    assert Codec(join_marks=True).explain(text) == ["हिन्दी", "␣தமிழ்", "␣ที่นี่", "␣မြန်မာ"]
    assert len(Tokenizer.train([text], Codec(join_marks=True), 600).encode(text)) == 4
    assert len(Tokenizer.train([text], Codec(join_marks=False), 600).encode(text)) == 4 + 3 + 4 + 4


def random_words(count, spell):
    rng = random.Random(0)
    stems = ["".join(rng.choices("bcdfghklmnprst", k=3)) + "aeiou" for _ in range(25)]
    return "".join(spell(rng, rng.choice(stems)) for _ in range(count))


@pytest.mark.parametrize(
    ("spell", "kept"),
    [
        (lambda _, stem: " " + stem, []),
        (lambda _, stem: " " + stem.replace("a", "á"), []),  # an accent that never varies only costs
        (lambda rng, _: " " + rng.choice("-=#*~+") * rng.randrange(3, 200), ["repeat"]),
    ],
)
def test_dense_keeps_the_operators_that_pay(spell, kept):
    text = random_words(1500, spell)
    tokenizer = Tokenizer.train([text], "dense", 1000)
    reloaded = restore_tokenizer(tokenizer.state(), "It")
    assert [flag for flag in ("capitalize", "serialize", "repeat") if flag not in reloaded.dropped_flags] == kept
    assert ("\ue200" in "".join(names(reloaded, "-----"))) == bool(kept)
    assert "\ue102" not in reloaded.names
    assert reloaded.codec.name == "dense"
    assert reloaded.decode(reloaded.encode("Été " + text[:300])) == "Été " + text[:300]


def test_choose_operators_fuses_more_forms_until_few_pieces_stand_apart():
    texts = [" und"] * 74 + [" Haus"] * 12 + [" Baum"] * 10 + [" Weg"] * 3 + [" Tor"]
    fixed = Codec(word_case=True, fuse_top=1)
    assert Tokenizer.train(texts, fixed, 700).state()["fused"] == [" Haus"]
    chosen = Tokenizer.train(texts, replace(fixed, choose_operators=True), 700)
    assert chosen.state()["fused"] == [" Baum", " Haus"]  # 4 pieces in 100 are left


def test_the_sample_for_phrases_is_bounded_whatever_the_order(monkeypatch):
    monkeypatch.setattr(text_module, "MAX_SAMPLE_CHARS", 20_000)
    texts = python_documents(200) + ["again and again"] * 5000 + ["word " * 9000]
    forward, backward = (read_training_text(iter(o), Codec.preset("dense"), nfc=True) for o in (texts, texts[::-1]))
    assert forward == backward
    assert 5_000 < sum(map(len, forward.passages)) <= 20_000
    assert max(Counter(forward.passages).values()) <= 2
    assert forward.matches[" again"] == 5000


def test_learning_does_not_depend_on_hash_seeds_or_threads():
    texts = python_documents(20) + HARD_TEXTS
    script = (
        "import json, sys; from fz.codec import Tokenizer\n"
        "print(json.dumps(Tokenizer.train(json.load(sys.stdin), 'dense', 900).state()))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "7", "RAYON_NUM_THREADS": "3", "TOKENIZERS_PARALLELISM": "true"}
    output = subprocess.check_output([sys.executable, "-c", script], input=json.dumps(texts).encode(), env=environment)
    assert json.loads(output) == Tokenizer.train(reversed(texts), "dense", 900).state()


@pytest.mark.parametrize("text", ["a", "12", "\n \n", "☃"])
@pytest.mark.parametrize(("name", "size"), [("phrases", 258), ("phrases", 300), ("dense", 533), ("dense", 600)])
def test_text_with_no_phrase_in_it_still_gives_a_tokenizer(name, size, text):
    tokenizer = Tokenizer.train([text], name, size)
    assert tokenizer.vocab_size <= size
    assert tokenizer.decode(tokenizer.encode(CODE)) == CODE
    assert tokenizer.encode("") == []


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_keeps_marks_in_their_words(name):
    words = ["हिन्दी", " தமிழ்", " ที่นี่", " မြန်မာ"]
    assert Codec.preset(name).explain("".join(words)) == [word.replace(" ", "␣") for word in words]
    if Codec.preset(name).algorithm == "bpe":
        assert set(map(str.strip, words)) <= set(map(str.strip, Tokenizer.train(words * 9, name, 700).names))


def test_a_codec_comes_back_from_its_flags():
    assert Codec.parse(codec_flags(Codec(phrases=0.3, phrase_tokens=2))) == Codec(phrases=0.3, phrase_tokens=2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *[({"phrases": value}, "a share from 0 to 0.9") for value in (20, -0.1, True, "0.2", float("nan"))],
        ({"phrases": 0.2, "phrase_tokens": 1}, "a whole number from 2"),
        ({"phrase_tokens": 3}, "needs phrases"),
        ({"choose_operators": True}, "needs word_case"),
    ],
)
def test_impossible_flags_are_refused(flags, message):
    with pytest.raises(FzError, match=message):
        Codec.parse(flags)


@pytest.mark.parametrize(
    "change", [{"phrases": [["no such", "token"]]}, {"phrases": [["a", "b"], ["a", "b"]]}, {"dropped": ["word_case"]}]
)
def test_damaged_phrases_are_refused(change, tokenizers):
    with pytest.raises(FzError, match="damaged"):
        restore_tokenizer(tokenizers["dense"].state() | change, "It")
