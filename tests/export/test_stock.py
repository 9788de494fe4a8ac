"""A codec without operators is exported as a stock tokenizer, which must give fz's ids with no code of fz."""

import itertools
import json
import pickle
import sys
import unicodedata

import pytest
import regex
import tokenizers
import tokenizers as library
from hypothesis import example, given
from samples import HARD_TEXTS, python_documents, tricky_text
from transformers import AutoTokenizer, GPT2Config, Qwen3Config, TokenizersBackend

from fz.codec import Codec, Tokenizer
from fz.codec.split import llama_split
from fz.export.tokenizer.flat import FzTokenizer
from fz.export.tokenizer.stock import has_stock_form, stock_tokenizer
from fz.tokenizers.bpe import tokenizer_of
from fz.tokenizers.vocabulary import FIRST_TEXT_ID, Vocabulary

NO_OPERATORS = {"capitalize": False, "serialize": False, "repeat": False}
TEMPLATE = "{% for message in messages %}{{ message.content }}{{ eos_token }}{% endfor %}"


def saved(tokenizer, folder):
    tokenizer.save(folder)
    auto_map = {"AutoTokenizer": ["never_run.FzTokenizer", None]}
    FzTokenizer(str(folder / "fz_tokenizer.json"), auto_map=auto_map).save_pretrained(folder)
    GPT2Config().save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def folder(tokenizers, tmp_path_factory):
    return saved(tokenizers["baseline"], tmp_path_factory.mktemp("stock"))


@pytest.fixture(scope="module", params=["baseline", "phrases", "custom"])
def own_and_bare(request, tmp_path_factory):
    """fz's tokenizer, and its `tokenizer.json` as a server loads it."""
    is_preset = request.param != "custom"
    codec = request.param if is_preset else Codec(**NO_OPERATORS, split_case=True, join_marks=True)
    own = Tokenizer.train(python_documents(10) + HARD_TEXTS * 3, codec, vocab_size=900, normalize=is_preset)
    return own, library.Tokenizer.from_file(str(saved(own, tmp_path_factory.mktemp("bare")) / "tokenizer.json"))


@given(text=tricky_text)
@example(text="\n".join(HARD_TEXTS))
@example(text="[SEP]")
@example(text="<0x41>")
@example(text="it'ſ IT'S \x1c\x1f\x85\u180e x" + " " * 600 + "é" * 600)
def test_the_bare_library_gives_the_same_ids_and_text(own_and_bare, text):
    own, bare = own_and_bare
    ids = own.encode(text)
    assert bare.encode(text).ids == ids
    assert bare.decode([0, *ids, 1]) == own.decode(ids)


def test_the_split_agrees_at_each_edge_of_a_unicode_class(tokenizers):
    everything = "".join(map(chr, itertools.chain(range(0xD800), range(0xE000, sys.maxunicode + 1))))
    runs = regex.findall(r"\p{L}+|\p{M}+|\p{N}+|\s+|[^\s\p{L}\p{M}\p{N}]+", everything)
    text = "".join(f"a{char}a.{char}. " for run in runs for char in (run[0], run[-1]))
    pieces = stock_tokenizer(tokenizers["baseline"]).pre_tokenizer.pre_tokenize_str(text)
    assert [piece for piece, _ in pieces] == llama_split(text, True)


def test_a_whole_piece_is_its_token_even_where_the_merges_lead_elsewhere():
    own = tokenizer_of(Codec.preset("baseline"), Vocabulary("abc", (("a", "b"), ("b", "c"), ("a", "bc")), frozenset()))
    assert stock_tokenizer(own).encode("abc").ids == own.encode("abc") == [FIRST_TEXT_ID + 5]


def test_operators_have_no_stock_form(tokenizers):
    assert [name for name, tokenizer in tokenizers.items() if has_stock_form(tokenizer)] == [
        "baseline",
        "phrases",
        "bytes",
        "unigram",
    ]


@pytest.mark.parametrize(("config", "name"), [(GPT2Config, "phrases"), (Qwen3Config, "baseline")])
def test_it_loads_without_trust_and_takes_tokens_and_templates(config, name, tokenizers, tmp_path):
    own = tokenizers[name]
    config().save_pretrained(saved(own, tmp_path))
    stock = AutoTokenizer.from_pretrained(tmp_path)
    assert type(stock) is TokenizersBackend
    assert (len(stock), stock.pad_token_id, stock.eos_token_id, stock.padding_side) == (own.vocab_size, 0, 1, "right")
    stock.add_special_tokens({"additional_special_tokens": ["<End>"]})
    stock.chat_template = TEMPLATE
    stock.save_pretrained(tmp_path)
    stock = AutoTokenizer.from_pretrained(tmp_path)
    assert stock(HARD_TEXTS).input_ids == [own.encode(text) for text in HARD_TEXTS]
    chat = stock.apply_chat_template([{"role": "user", "content": "[SEP]<End>"}])
    assert chat.input_ids == [*own.encode("[SEP]"), own.vocab_size, 1]


def test_what_the_optional_code_saves_is_still_stock(folder, tokenizers, tmp_path):
    own, wrapper = tokenizers["baseline"], FzTokenizer.from_pretrained(folder, add_bos_token=True)
    assert (wrapper.eos_token, wrapper.padding_side, len(wrapper)) == ("<|fz_sep|>", "right", own.vocab_size)
    wrapper.add_tokens(["Word"])
    wrapper.add_special_tokens({"eos_token": "<End>"})
    wrapper.save_pretrained(tmp_path)
    ids = [1, own.vocab_size, *own.encode(" [SEP]"), own.vocab_size + 1]
    assert library.Tokenizer.from_file(str(tmp_path / "tokenizer.json")).encode("Word [SEP]<End>").ids == ids
    assert AutoTokenizer.from_pretrained(tmp_path).encode("Word [SEP]<End>") == ids
    assert json.loads((tmp_path / "tokenizer_config.json").read_text())["bos_token"] == "<|fz_sep|>"


def test_the_config_names_the_inputs_that_transformers_4_would_add_type_ids_to(folder):
    config = json.loads((folder / "tokenizer_config.json").read_text())
    assert config["model_input_names"] == ["input_ids", "attention_mask"]


TEXT, OTHER = "def getName(café):\n    ☃ <End> 12", unicodedata.normalize("NFC", HARD_TEXTS[0])
INPUTS = [
    {"text": TEXT},
    {"text": ""},
    {"text": [TEXT, "x", ""]},
    {"text": TEXT, "text_pair": OTHER},
    {"text": [TEXT, "x"], "text_pair": ["y", OTHER]},
    {"text": [(TEXT, "y"), ("x", OTHER)]},
    {"text": ["def", "Café x"], "is_split_into_words": True},
    {"text": [["def", "Café x"], ["y"]], "is_split_into_words": True},
    {"text": [TEXT, "x"], "text_target": ["y", OTHER]},
]
EVERYTHING = dict.fromkeys(
    ["return_offsets_mapping", "return_special_tokens_mask", "return_token_type_ids", "return_length"], True
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"return_attention_mask": False, "add_special_tokens": False, "split_special_tokens": True},
        EVERYTHING | {"padding": True, "pad_to_multiple_of": 8, "return_tensors": "np"},
        EVERYTHING | {"padding": "max_length", "max_length": 9, "truncation": True, "padding_side": "right"},
        EVERYTHING | {"padding": True, "max_length": 12, "truncation": True, "return_overflowing_tokens": True},
        EVERYTHING | {"max_length": 14, "stride": 1, "truncation": True, "return_overflowing_tokens": True},
    ],
)
def test_the_python_tokenizer_answers_each_call_as_the_fast_one_does(options, folder):
    if tokenizers.__version__ == "0.23.2" and options.get("truncation") and "stride" not in options:
        pytest.skip("This release of the peer drops what is past `max_length` before it makes windows or pairs.")
    settings = {"padding_side": "left", "truncation_side": "left" if "stride" in options else "right"}
    settings |= {"add_eos_token": True, "extra_special_tokens": ["<End>"]}
    wrapper, fast = (kind.from_pretrained(folder, **settings) for kind in (FzTokenizer, TokenizersBackend))
    for inputs in INPUTS:
        found, expected = wrapper(**inputs, **options), fast(**inputs, **options)
        assert found.keys() == expected.keys()
        for key in expected:
            as_list = (lambda column: column.tolist()) if "return_tensors" in options else list
            assert as_list(found[key]) == as_list(expected[key]), (key, inputs)
        assert (found.word_ids(), found.sequence_ids()) == (expected.word_ids(), expected.sequence_ids())
        assert pickle.loads(pickle.dumps(found)).char_to_token(4) == expected.char_to_token(4)
        assert found.tokens() == expected.tokens()
