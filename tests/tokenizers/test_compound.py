import pickle
import random
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import HARD_TEXTS, python_documents, tricky_text

from fz.codec import Codec, MalformedStreamError, Tokenizer
from fz.codec.instructions import TITLE, UPPER
from fz.errors import FzError
from fz.tokenizers.bpe import tokenizer_of
from fz.tokenizers.vocabulary import FIRST_BYTE_ID, Vocabulary

TEXTS = python_documents(30) + HARD_TEXTS[:5] * 3


@pytest.fixture(scope="module")
def learned():
    return Tokenizer.train(TEXTS, "compound", vocab_size=900, normalize=False)


@pytest.fixture(scope="module")
def by_hand():
    merges = (("t", "h"), ("th", "e"), ("c", "a"), ("ca", "t"))
    prefixes = (" ", " the ", ", the ", "\n  ", "The ")
    vocabulary = Vocabulary("\n ),acehst", merges, frozenset(), prefixes=prefixes, common=("the",))
    return tokenizer_of(Codec.preset("compound"), vocabulary)


def names(tokenizer, text):
    return [line.split("  ")[-1].strip() for line in tokenizer.explain(text)]


def test_a_position_is_a_prefix_a_base_and_a_case(by_hand):
    assert names(by_hand, "The cats, the Cat CATS") == [
        "The␣ + cat",
        "s",
        ",␣the␣ + TITLE cat",
        "␣ + UPPER cat",
        "UPPER s",
    ]
    # 258 reserved bases, 10 characters and 4 merges; `cat` is the last. `, the ` is prefix 3, and TITLE case 1.
    assert by_hand.encode(", the Cat") == [(3 * 3 + 1) * 272 + 271]
    assert (by_hand.vocab_size, by_hand.num_ids) == (272 + 6 + 3, 272 * 6 * 3)


def test_a_gap_that_is_no_prefix_takes_the_fewest_positions_and_keeps_its_indentation_whole(by_hand):
    assert names(by_hand, "cat )\n  cat") == ["cat", "␣ + )", r"\n␣␣ + cat"]
    assert names(by_hand, "cat, the ,") == ["cat", ",␣the␣ + ,"]
    assert names(by_hand, "cat the") == ["cat", "␣ + the"]


@given(text=tricky_text | st.sampled_from(HARD_TEXTS) | st.text())
def test_any_text_comes_back_and_each_id_is_aligned_with_its_own(learned, text):
    ids, starts, ends = learned.align(text)
    assert learned.decode(ids) == text
    assert all(learned.sep_id < token < learned.num_ids for token in ids)
    for token, start, end in zip(ids, starts, ends, strict=True):
        if not FIRST_BYTE_ID <= learned.parts(token)[1] < FIRST_BYTE_ID + 256:
            assert learned.decode([token]) == text[start:end]


@given(text=tricky_text | st.sampled_from(HARD_TEXTS))
def test_the_constraint_allows_all_real_text(learned, text):
    grammar, ids = learned.constraint(), [*learned.encode(text), learned.sep_id]
    state = grammar.after([])
    for at, token in enumerate(ids):
        parts = learned.parts(token)
        assert all(grammar.allows(state, part, len(ids) - at, parts[:index]) for index, part in enumerate(parts))
        state = grammar.advance(state, token)


@pytest.mark.parametrize("masked", [(), (TITLE, UPPER)])
def test_whatever_the_constraint_allows_is_text(learned, masked):
    grammar, rng, (_, num_bases, num_cases) = learned.constraint(masked), random.Random(0), learned.part_sizes
    texts = []
    for _ in range(200):
        ids, state = [], grammar.after([])
        for left in range(6, 0, -1):
            parts = ()
            for _ in range(3):
                parts += (rng.choice(grammar.allowed(state, left, parts).nonzero()[0].tolist()),)
            ids.append((parts[0] * num_cases + parts[2]) * num_bases + parts[1])
            state = grammar.advance(state, ids[-1])
            assert not masked or (parts[2] == 0 and "Return" not in learned.name_of(ids[-1]))
        texts.append(learned.decode(ids))
    assert any(len(char.encode()) == 4 for text in texts for char in text)


def test_broken_bytes_and_unknown_ids_are_refused(learned):
    ids = learned.encode("a😺")
    with pytest.raises(MalformedStreamError) as raised:
        learned.decode(ids[:-1])
    assert raised.value.cut_short
    assert learned.decode(ids[:-1], errors="ignore") == "a"
    with pytest.raises(FzError, match="outside"):
        learned.decode([-100])


@pytest.mark.parametrize("text", ["", ",", ", the C", " th", "cats", "\n ", "The CA", "x"])
@pytest.mark.parametrize("shorter", [False, True])
def test_the_candidates_are_all_ids_that_fit_with_one_open_id_for_those_of_a_prefix(by_hand, text, shorter):
    found = set(by_hand.candidates(text, shorter=shorter).tolist())
    for token in range(by_hand.num_ids):
        prefix, base, _ = by_hand.parts(token)
        if base >= 258:
            own = by_hand.decode([token])
            fits = own.startswith(text) or (shorter and text.startswith(own))
            assert (token in found) + (by_hand.num_ids + prefix in found) == fits


def test_learning_does_not_depend_on_the_order_and_fills_the_vocabulary_with_all_parts(learned):
    assert Tokenizer.train(TEXTS[::-1], "compound", vocab_size=900, normalize=False).state() == learned.state()
    small = Tokenizer.train(TEXTS, "compound", vocab_size=400)
    assert sum(small.part_sizes) == small.vocab_size == 400
    assert small.part_sizes[0] == 41


def test_it_is_stored_and_pickled_whole(learned, tmp_path):
    learned.save(tmp_path)
    for copy in (Tokenizer.load(tmp_path), pickle.loads(pickle.dumps(learned))):
        assert copy.encode_batch(HARD_TEXTS) == learned.encode_batch(HARD_TEXTS)
        assert isinstance(copy, Tokenizer)


def test_long_runs_come_back_and_text_is_put_in_nfc():
    tokenizer = Tokenizer.train(TEXTS, "compound", vocab_size=500)
    for text in (" " * 300_000 + "x", "a" * 100_000, "-=" * 50_000, "e\u0301"):
        assert tokenizer.decode(tokenizer.encode(text)) == unicodedata.normalize("NFC", text)


def test_flags_that_a_compound_tokenizer_would_ignore_are_refused():
    assert Codec.parse({"preset": "compound", "prefix_words": 0}).prefix_words == 0
    with pytest.raises(FzError, match="prefixes needs repeat: false"):
        Codec.parse({"preset": "compound", "repeat": True})
    with pytest.raises(FzError, match="prefix_words needs prefixes"):
        Codec(prefix_words=3)


def test_the_commands_show_it(fz, corpus_file):
    assert fz("tokenizer", "train", corpus_file, "--codec", "compound", "--output", "learned").status == 0
    assert "TITLE value" in fz("explain", "--tokenizer", "learned", "x = getValue1").out
    assert "compound" in fz("vocab", corpus_file, "--codecs", "compound", "--vocab_size", 600).out
