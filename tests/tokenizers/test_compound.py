import pickle
import random
import unicodedata
from dataclasses import replace
from itertools import product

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


@pytest.fixture(scope="module", params=[0, 0.1], ids=["three parts", "endings"])
def learned(request):
    tokenizer = Tokenizer.train(TEXTS, {"preset": "compound", "endings": request.param}, 450, normalize=False)
    assert len(tokenizer.part_sizes) == (4 if request.param else 3)
    return tokenizer


@pytest.fixture(scope="module")
def with_endings(by_hand):
    return tokenizer_of(by_hand.codec, replace(by_hand.vocabulary, endings=("s", "sat", "e")))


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
    grammar, rng = learned.constraint(masked), random.Random(0)
    texts = []
    for _ in range(200):
        ids, state = [], grammar.after([])
        for left in range(6, 0, -1):
            parts = ()
            for _ in learned.part_sizes:
                parts += (rng.choice(grammar.allowed(state, left, parts).nonzero()[0].tolist()),)
            ids.append(learned.id_of(parts))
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


@pytest.mark.parametrize("text", ["", ",", ", the C", " th", "cat", "cats", "CATSA", "catsa ", "\n ", "The CA", "x"])
@pytest.mark.parametrize("shorter", [False, True])
@pytest.mark.parametrize("name", ["by_hand", "with_endings"])
def test_the_candidates_hold_each_id_that_fits_once_as_itself_or_within_an_open_id(name, text, shorter, request):
    tokenizer = request.getfixturevalue(name)
    found = set(tokenizer.candidates(text, shorter=shorter).tolist())
    for parts in product(range(6), range(258, 272), *map(range, tokenizer.part_sizes[2:])):
        own = tokenizer.decode([tokenizer.id_of(parts)])
        fits = own.startswith(text) or (shorter and text.startswith(own))
        assert sum(tokenizer.id_of(parts[:count]) in found for count in range(1, len(parts) + 1)) == fits


def test_learning_does_not_depend_on_the_order_and_fills_the_vocabulary_with_all_parts(learned):
    assert Tokenizer.train(TEXTS[::-1], learned.codec, 450, normalize=False).state() == learned.state()
    small = Tokenizer.train(TEXTS, learned.codec, vocab_size=400)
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
    with pytest.raises(FzError, match="endings needs prefixes"):
        Codec(endings=0.1)
    with pytest.raises(FzError, match="prefix_words needs prefixes"):
        Codec(prefix_words=3)


def test_the_commands_show_it(fz, corpus_file):
    assert fz("tokenizer", "train", corpus_file, "--codec", "compound", "--output", "learned").status == 0
    assert "TITLE value" in fz("explain", "--tokenizer", "learned", "x = getValue1").out
    assert "compound has no endings" in fz("vocab", corpus_file, "--codecs", "compound", "--vocab_size", 600).out


def test_an_ending_shares_the_position_and_the_case_of_its_stem(with_endings):
    assert names(with_endings, "The cats, the Catsat CATS catse") == [
        "The␣ + cat + -s",
        ",␣the␣ + TITLE cat + -sat",
        "␣ + UPPER cat + -s",
        "␣ + cat + -s",
        "e",
    ]
    assert with_endings.encode(", the Catsat") == [((2 * 6 + 3) * 3 + 1) * 272 + 271]
    assert with_endings.part_sizes == (6, 272, 3, 4)


def inflected(letters, endings, joiner=" "):
    """Return sentences of 300 stems with endings, both drawn as words are, the first far more often than the last."""
    rng = random.Random(0)
    stems = ["".join(rng.choices(letters, k=5)) for _ in range(300)]
    words = rng.choices(stems, [1 / (rank + 9) for rank in range(300)], k=30_000)
    words = [stem + rng.choice(endings) for stem in words]
    return [joiner.join(words[at : at + 100]) + "." for at in range(0, len(words), 100)]


@pytest.mark.parametrize(
    ("letters", "endings"),
    [("bdklmnprstvzaeiou", ["ého", "ými", "ách", "ům", "ý"]), ("бвгдклмнпрстаеоу", ["ого", "ыми", "ях", "ём", "ый"])],
)
def test_it_finds_the_endings_of_any_alphabet_and_holds_more_text_with_them(letters, endings):
    *texts, held_out = inflected(letters, endings)
    chosen, none = (Tokenizer.train(texts, {"preset": "compound", "endings": own}, 1400) for own in (None, 0))
    assert set(endings) <= set(chosen.vocabulary.endings[:12])
    assert len(chosen.encode(held_out)) < 0.8 * len(none.encode(held_out))
    assert (chosen.vocab_size <= 1400, none.num_endings) == (True, 0)


@pytest.mark.parametrize(
    "texts", [inflected("天地人山水火木金土日月", ["的", "了"], "，"), inflected("bdklmnaeiou", [""])]
)
def test_it_has_no_endings_without_spaces_or_without_inflection(texts):
    chosen, none = (Tokenizer.train(texts, {"preset": "compound", "endings": own}, 1400) for own in (None, 0))
    assert (chosen.vocabulary, len(chosen.part_sizes)) == (none.vocabulary, 3)
