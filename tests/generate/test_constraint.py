import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import FLAT_PRESETS, HARD_TEXTS, tricky_text
from transformers import GPT2Config, GPT2LMHeadModel

from fz import FzError
from fz.codec import MalformedStreamError
from fz.codec.instructions import RESERVED
from fz.eval import GrammarConstraint
from fz.tokenizers.grammar import FREE, _code_points


@pytest.fixture(scope="module")
def grammars(tokenizers):
    return {name: tokenizer.constraint() for name, tokenizer in tokenizers.items()}


def random_generations(tokenizer, count, length, **options):
    """Decode greedily from random logits that favour operators and [SEP]."""
    constraint = GrammarConstraint(tokenizer, max_length=1 + length, **options) if options != {"none": True} else None
    bias = torch.tensor([0.01 * (0xE100 <= ord(name[0]) < 0xF000) for name in tokenizer.names])
    bias[tokenizer.sep_id] = 0.015
    generator = torch.Generator().manual_seed(0)
    ids = torch.full((count, 1), tokenizer.sep_id)
    for _ in range(length):
        logits = torch.rand(count, tokenizer.vocab_size, generator=generator) * (1 + bias)
        ids = torch.cat([ids, (constraint(ids, logits) if constraint else logits).argmax(1, keepdim=True)], dim=1)
    rows = [[*row[1:], tokenizer.sep_id] for row in ids.tolist()]
    return [row[: row.index(tokenizer.sep_id)] for row in rows]


def faults(tokenizer, generations):
    malformed = operator_only = 0
    for ids in generations:
        stream = tokenizer.stream_bytes(ids).decode(errors="replace")
        operator_only += bool(stream) and all(ord(char) in RESERVED for char in stream)
        try:
            tokenizer.decode(ids)
        except MalformedStreamError:
            malformed += 1
    return malformed, operator_only, sum(tokenizer.pad_id in ids for ids in generations)


@pytest.mark.parametrize("name", ["paper", "fused", "compact", "hybrid", "dense"])
def test_random_logits_give_nothing_malformed_under_the_grammar_and_some_without(name, tokenizers):
    tokenizer = tokenizers[name]
    generations = random_generations(tokenizer, 1500, 8)
    assert faults(tokenizer, generations) == (0, 0, 0)
    assert sum(any(ord(tokenizer.names[i][0]) in RESERVED for i in ids) for ids in generations) > 450
    assert all(faults(tokenizer, random_generations(tokenizer, 1500, 8, none=True)))


@pytest.mark.parametrize("name", FLAT_PRESETS)
def test_long_random_generations_end_cleanly_too(name, tokenizers):
    assert faults(tokenizers[name], random_generations(tokenizers[name], 12, 50)) == (0, 0, 0)


@given(st.one_of(tricky_text, st.sampled_from(HARD_TEXTS)))
def test_no_token_of_real_encoder_output_is_masked(tokenizers, grammars, text):
    for name, tokenizer in tokenizers.items():
        state = grammars[name].after([])
        for token in [*tokenizer.encode(text), tokenizer.sep_id]:
            parts = tokenizer.parts(token)
            assert all(grammars[name].allows(state, part, 2000, parts[:at]) for at, part in enumerate(parts))
            state = grammars[name].advance(state, token)


@pytest.mark.parametrize("name", FLAT_PRESETS)
def test_the_whole_mask_agrees_with_the_check_of_single_tokens(name, tokenizers, grammars):
    grammar, tokenizer = grammars[name], tokenizers[name]
    state, states = FREE, {}
    for token in tokenizer.encode("Héllo ÉTÉ ǘ «Oui ☃ \ue0b0 aaab xyxyxy getHTTP"):
        states[state := grammar.advance(state, token)] = None
    for state in states:
        for tokens_left in (12, 300):
            single = [grammar.allows(state, token, tokens_left) for token in range(tokenizer.vocab_size)]
            assert grammar.allowed(state, tokens_left).tolist() == single


def test_what_may_follow_a_capital(tokenizers, grammars):
    names, grammar = tokenizers["paper"].names, grammars["paper"]

    def allowed(stream, tokens_left=99):
        mask = grammar.allowed(grammar.after(map(names.index, stream)), tokens_left)
        return {names[token] for token in np.flatnonzero(mask)}

    assert {name[0] for name in allowed("\ue100")} == set(map(chr, range(0xE000, 0xE100))) - {
        chr(0xE000 + n) for n in range(98, 256)
    }
    assert {"value", "<0x61>", "<0xD0>"} <= allowed("\ue100\ue000")
    assert not {" value", "1", "ß", "[SEP]", "[PAD]", "\ue000", "<0xE4>", "\ue100\ue000"} & allowed("\ue100\ue000")
    assert not {name for name in allowed("", tokens_left=1) if ord(name[0]) in RESERVED} | allowed("", 1) & {"<0xD0>"}


def test_byte_tokens_never_spell_an_operator(grammars):
    assert not grammars["paper"].allows(FREE, 2 + 0xEE, 99)
    assert grammars["baseline"].allows(FREE, 2 + 0xEE, 99)


def test_utf8_prefixes_agree_with_pythons_encoder():
    expected = {}
    for code in [*range(0xD800), *range(0xE000, 0x110000, 1)]:
        expected.setdefault(chr(code).encode()[:2], [code, code])[1] = code
    pairs = [bytes([a, b]) for a in range(0x80, 256) for b in range(256)] + [bytes([a]) for a in range(128)]
    assert {data: [codes[0], codes[-1]] for data in pairs if (codes := _code_points(data))} == expected


@pytest.mark.parametrize(
    ("masked", "banned"), [("repeat,MULTIREPEAT", "\ue200\ue201"), (["all"], "\ue100\ue102\ue200\ue400")]
)
def test_masked_operators_never_appear(masked, banned, tokenizers):
    def used(**options):
        generations = random_generations(tokenizers["fused"], 300, 8, **options)
        return set(tokenizers["fused"].stream_bytes([i for ids in generations for i in ids]).decode())

    assert set(banned) <= used()
    assert not set(banned) & used(mask_operators=masked)


def test_an_unknown_operator_name_is_refused(tokenizers):
    with pytest.raises(FzError, match="Unknown operator 'SHOUT'"):
        GrammarConstraint(tokenizers["paper"], mask_operators="shout")


@pytest.mark.parametrize("options", [{"do_sample": True}, {"num_beams": 3}], ids=["sampling", "beams"])
def test_it_works_in_a_users_own_generate_call(options, tokenizers):
    tokenizer = tokenizers["fused"]
    torch.manual_seed(0)
    config = GPT2Config(
        vocab_size=tokenizer.vocab_size + 5, n_layer=1, n_embd=16, n_head=1, eos_token_id=1, pad_token_id=0
    )
    model, ids = GPT2LMHeadModel(config).eval(), torch.tensor([[0, 0, 1], [1, *tokenizer.encode("12")]] * 4)
    constraint = GrammarConstraint(tokenizer, max_length=15)
    for _ in range(2):  # one object serves several calls
        output = model.generate(ids, attention_mask=ids > 0, max_length=15, logits_processor=[constraint], **options)
        assert faults(tokenizer, output.tolist())[:2] == (0, 0)
