import base64
import json
import pickle
import random
import subprocess
import sys
import unicodedata
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest
import regex
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import HARD_TEXTS, PRESETS, python_documents, tricky_text

from fz import FzError
from fz.codec import Codec, MalformedStreamError, Tokenizer
from fz.codec.split import llama_split
from fz.tokenizers import chunks
from fz.tokenizers import chunks as chunk_cache

AUTHORS_SPLIT = regex.compile(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
).findall


def names(tokenizer, text):
    return [tokenizer.names[index] for index in tokenizer.encode(text)]


@given(st.one_of(tricky_text, st.sampled_from(HARD_TEXTS)))
def test_ids_decode_to_the_normalised_text(tokenizers, text):
    for tokenizer in tokenizers.values():
        assert tokenizer.decode(tokenizer.encode(text)) == unicodedata.normalize("NFC", text)
        assert tokenizer.count_chars(tokenizer.encode(text)) == len(unicodedata.normalize("NFC", text))


def test_without_normalisation_the_text_comes_back_as_it_was():
    tokenizer = Tokenizer.train(["cafe\u0301 café"], vocab_size=600, normalize=False)
    assert tokenizer.decode(tokenizer.encode("e\u0301 \u212b")) == "e\u0301 \u212b"


def test_a_lone_surrogate_is_refused_by_name(tokenizers):
    with pytest.raises(FzError, match=r"lone surrogate U\+D800 at character 1"):
        tokenizers["paper"].encode("a\ud800")


def test_unseen_characters_fall_back_to_bytes(tokenizers):
    assert names(tokenizers["paper"], "☃") == ["<0xE2>", "<0x98>", "<0x83>"]
    with pytest.raises(MalformedStreamError, match="spell no character"):
        tokenizers["paper"].decode(tokenizers["paper"].encode("☃")[:2])


@pytest.mark.parametrize("name", PRESETS)
def test_the_names_of_special_tokens_stay_text(name):
    text = "[SEP][PAD]<0x41>"
    tokenizer = Tokenizer.train([text] * 50, codec=name, vocab_size=700)
    assert min(tokenizer.encode(text)) >= (2 if name == "bytes" else 258)
    assert tokenizer.decode(tokenizer.encode(text)) == text


def test_an_id_outside_the_vocabulary_is_refused(tokenizers):
    for wrong in (-1, 10**6):
        with pytest.raises(FzError, match="outside this vocabulary"):
            tokenizers["paper"].decode([wrong])


@pytest.mark.parametrize("kind", ["letters", "spaces", "base64"])
def test_long_runs_reach_bpe_only_in_bounded_pieces(kind, tokenizers, monkeypatch):
    """That makes the time linear, which the benchmarks measure."""
    noise = base64.b64encode(random.Random(0).randbytes(75_000)).decode()
    text = {"letters": "a" * 10_000_000, "spaces": " " * 10_000_000, "base64": noise}[kind]
    tokenizer, lengths = pickle.loads(pickle.dumps(tokenizers["paper"])), []
    merge = tokenizer._first_stage._merge
    monkeypatch.setattr(tokenizer._first_stage, "_merge", lambda unit: lengths.append(len(unit)) or merge(unit))
    assert tokenizer.decode(tokenizer.encode(text)) == text
    assert max(lengths) <= 255


def test_the_cache_is_bounded_and_does_not_change_ids(tokenizers, monkeypatch):
    text = "".join(python_documents(5, seed=3))
    expected = tokenizers["paper"].encode(text)
    for name, limit in {"_MAX_ENTRIES": 10, "_MAX_BYTES": 100, "_SLOT_BITS": 3, "_FEW_CHUNKS": 0}.items():
        monkeypatch.setattr(chunk_cache, name, limit)
    monkeypatch.setattr(chunks, "_BLOCK_BYTES", 50)
    tokenizer = pickle.loads(pickle.dumps(tokenizers["paper"]))
    assert tokenizer.encode(text) == expected
    cache = tokenizer._first_stage._cache
    assert len(cache.look_up.__self__) <= 10
    assert len(cache._pool) < 500 < len(expected)


def test_chunks_that_differ_only_in_a_late_byte_or_in_length_get_their_own_ids(tokenizers):
    stems = ["abcdefghijklmnopqrs"[:length] for length in range(5, 19)]
    words = [stem + last for stem in stems for last in "xy"] + ["!" + "\0" * count for count in range(18)]
    text = " ".join(words)
    for _ in range(2):  # the second time they come from the table
        assert tokenizers["paper"].decode(tokenizers["paper"].encode(text)) == text


def test_threads_may_share_a_tokenizer(tokenizers):
    texts = python_documents(200, seed=4)
    shared = pickle.loads(pickle.dumps(tokenizers["dense"]))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(shared.encode, texts)) == list(map(tokenizers["dense"].encode, texts))


@given(st.one_of(tricky_text, st.text("aAbB \n_“—'éÉжЖß\u212a\u0301", max_size=9)))
def test_the_ids_spell_the_stream_that_the_codec_gives(tokenizers, text):
    """Encoding takes short cuts past the codec for simple words."""
    text = unicodedata.normalize("NFC", text)
    for name in ["baseline", "paper", "fused", "compact", "hybrid"]:
        codec = tokenizers[name].codec
        factored = [codec._factor(piece) for match in llama_split(text, True) for piece in codec._cut(match)]
        stream = "".join("".join(instruction.encode() for instruction in prefix) + base for prefix, base in factored)
        assert tokenizers[name].stream_bytes(tokenizers[name].encode(text)).decode() == stream


@settings(max_examples=200)
@given(
    st.one_of(tricky_text, st.text("aZ1 \n\r\t\x0b\x1c'_s\u00a0é\u2003—"), st.text(st.characters(max_codepoint=127)))
)
def test_the_quick_split_is_the_authors_split(text):
    assert llama_split(text) == AUTHORS_SPLIT(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_BLOCK_BYTES", 11)
        data = text.encode()
        cut = [data[start:end].decode() for edges in chunks.chunk_edges(data) for start, end in pairwise(edges)]
    assert [match for chunk in cut for match in AUTHORS_SPLIT(chunk)] == AUTHORS_SPLIT(text)
    assert [match for chunk in cut for match in llama_split(chunk, True)] == llama_split(text, True)


def test_every_wide_whitespace_begins_with_a_byte_that_the_quick_split_knows():
    spaces = regex.findall(r"\s", "".join(map(chr, range(0x80, 0x110000))))
    assert {char.encode()[0] for char in spaces} == set(chunks._WIDE_SPACE_LEADS)
    assert not regex.search(r"[\p{L}\p{M}]", "".join(map(chr, range(0x2000, 0x2040))))  # these begin with E2 80


@pytest.mark.parametrize("name", ["baseline", "paper", "fused"])
def test_ids_equal_those_of_a_plain_bpe(name, tokenizers):
    tokenizer = tokenizers[name]
    merges = [tuple(pair) for pair in tokenizer.state()["merges"]]
    text = "".join(python_documents(2, seed=9))
    expected = []
    for match in AUTHORS_SPLIT(text):
        stream = tokenizer.codec.encode(match)
        units = (
            regex.findall("[\ue100-\uefff][\ue000-\ue0ff]*|[^\ue000-\uefff]+", stream) if name == "paper" else [stream]
        )
        for parts in map(list, units):
            while pairs := [pair for pair in pairwise(parts) if pair in merges]:
                at = list(pairwise(parts)).index(min(pairs, key=merges.index))
                parts[at : at + 2] = [parts[at] + parts[at + 1]]
            expected += parts
    assert names(tokenizer, text) == expected


def test_standalone_operators_share_the_base_and_fused_ones_do_not():
    texts = ["Hello hello\nhello"] * 20
    assert names(Tokenizer.train(texts, "paper", 700), "Hello") == ["\ue100\ue000", "hello"]
    assert names(Tokenizer.train(texts, "fused", 700), "Hello") == ["\ue100\ue000hello"]


def test_only_the_most_frequent_forms_stay_fused(tmp_path):
    Tokenizer.train([" The"] * 9 + [" Zebra"] * 5, Codec(word_case=True, fuse_top=1), 700).save(tmp_path)
    assert names(Tokenizer.load(tmp_path), " The Zebra") == ["\ue410 the", "\ue410", " zebra"]


def test_fuse_shorter_fuses_another_form_only_to_save_tokens():
    texts = [" The"] * 9 + [" zebra"] * 5 + ["m"]
    tokenizer = Tokenizer.train(texts, Codec(word_case=True, fuse_top=1, fuse_shorter=True), 700)
    assert names(tokenizer, " Them Zebra") == ["\ue410 the", "m", "\ue410", " zebra"]


def test_rare_characters_leave_room_for_merges():
    texts = [*python_documents(20), "".join(map(chr, range(0x4E00, 0x6000)))]
    tokenizer = Tokenizer.train(texts, Codec(wide_alphabet=False), 800)
    lengths = Counter(len(name) == 1 for name in tokenizer.names[258:])
    assert tokenizer.vocab_size == 800
    assert lengths[True] == 256 + 17 + 128  # parameters, the paper's operators and ESCAPE, other characters
    assert {chr(code) for code in range(0xE000, 0xE10E)} <= set(tokenizer.names)


def test_training_does_not_depend_on_the_order_of_the_text():
    texts = python_documents(20) + HARD_TEXTS
    states = [Tokenizer.train(order, "hybrid", 800).state() for order in (texts, iter(texts[::-1]))]
    assert states[0] == states[1]


@pytest.mark.parametrize(("texts", "size", "message"), [([], 700, "no text"), (["a"], 300, "take 531 entries")])
def test_impossible_training_is_refused(texts, size, message):
    with pytest.raises(FzError, match=message):
        Tokenizer.train(texts, vocab_size=size)


def test_a_new_process_gives_the_same_ids_and_loads_no_torch(tokenizers, tmp_path):
    text = "".join(HARD_TEXTS)
    tokenizers["hybrid"].save(tmp_path)
    script = (
        "import json, sys; from fz.codec import Tokenizer\n"
        "print(Tokenizer.load(sys.argv[1]).encode(json.load(sys.stdin)))\n"
        "assert not {'torch', 'transformers'} & set(sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path], input=json.dumps(text), text=True)
    assert json.loads(output) == tokenizers["hybrid"].encode(text)
    assert pickle.loads(pickle.dumps(tokenizers["hybrid"])).encode(text) == json.loads(output)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "newer fz"), ({"merges": [["no", "such"]]}, "damaged"), ({"split": "."}, "damaged")],
)
def test_unreadable_files_are_refused(change, message, tokenizers, tmp_path):
    (tmp_path / "fz_tokenizer.json").write_text(json.dumps(tokenizers["paper"].state() | change))
    with pytest.raises(FzError, match=message):
        Tokenizer.load(tmp_path)


def test_another_unicode_version_is_pointed_out(tokenizers, tmp_path):
    state = tokenizers["paper"].state() | {"unicode_version": "9.0.0"}
    (tmp_path / "fz_tokenizer.json").write_text(json.dumps(state))
    with pytest.warns(UserWarning, match="Unicode 9.0.0"):
        Tokenizer.load(tmp_path)
