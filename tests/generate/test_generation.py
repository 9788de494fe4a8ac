import math
from itertools import takewhile
from types import SimpleNamespace

import pytest
import torch
from samples import FLAT_PRESETS, python_documents
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config, GPT2LMHeadModel

from fz.eval import (
    CollapseRate,
    GrammarConstraint,
    Likelihood,
    TextCollapse,
    collapse_start,
    describe_generation,
    score_documents,
)
from fz.generate.continuation import Prompt, TextStream
from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models.architectures import untrained_model
from fz.models.cpu_kernels import speed_up_linear_layers
from fz.models.loading import open_model
from fz.models.settings import ModelSettings
from fz.tokenizers.interface import TokenizerProtocol

PROMPTS = ["def f(x):\n", "", "The Café", "x", "return getValue(name, index) + total", "ÉTÉ"]


@pytest.fixture(scope="module")
def model(tokenizers):
    """Random weights, large enough to give varied output."""
    torch.manual_seed(0)
    size = tokenizers["paper"].vocab_size
    config = GPT2Config(vocab_size=size, n_positions=40, n_layer=2, n_embd=32, n_head=2, initializer_range=0.5)
    return GPT2LMHeadModel(config).eval()


class Scripted(torch.nn.Module):
    """Prefers the tokens of a script, one after another."""

    device = torch.device("cpu")

    def __init__(self, script, vocab_size, context=100):
        super().__init__()
        self.config, self._script = (GPT2Config(vocab_size=vocab_size, n_positions=context, n_layer=0), iter(script))

    def forward(self, input_ids, cache, **options):
        return SimpleNamespace(
            logits=torch.eye(self.config.vocab_size)[next(self._script)].expand(len(input_ids), 1, -1).clone()
        )


@pytest.mark.parametrize(
    ("script", "context", "reason", "text"),
    [
        (" value|", 100, "sep", " value"),
        (" name" + " value" * 9, 100, "collapse", " name" + " value" * 4),
        ("123456789", 100, "max_new_tokens", "123456"),
        ("123456789", 5, "context", "123"),
        ("123456789", 2, "context", ""),
    ],
)
def test_a_row_stops_and_records_why(script, context, reason, text, tokenizers):
    tokenizer = tokenizers["paper"]
    ids = [*tokenizer.encode(script.rstrip("|")), tokenizer.sep_id]
    generator = Generator(Scripted(ids, tokenizer.vocab_size, context), tokenizer, Decoding(max_new_tokens=6))
    [generation] = generator.generate(["a"])
    assert (generation.stop_reason, generation.text) == (reason, text)


@pytest.mark.parametrize("constraint", ["none", "grammar"])
def test_batched_greedy_output_is_that_of_plain_generate_on_each_prompt(constraint, model, tokenizers):
    tokenizer = tokenizers["paper"]
    fast = GPT2LMHeadModel(model.config)
    fast.load_state_dict(model.state_dict())
    speed_up_linear_layers(fast)
    generations = Generator(fast, tokenizer, Decoding(max_new_tokens=30, constraint=constraint)).generate(PROMPTS)
    assert len({len(generation.ids) for generation in generations}) > 1  # so rows were dropped on the way
    for prompt, generation in zip(PROMPTS, generations, strict=True):
        ids = torch.tensor([[tokenizer.sep_id, *tokenizer.encode(prompt)]])
        length = min(ids.shape[1] + 30, 40)
        processors = [GrammarConstraint(tokenizer, length)] if constraint == "grammar" else []
        output = model.generate(
            ids, attention_mask=ids > 0, max_length=length, logits_processor=processors, pad_token_id=0
        )
        expected = list(takewhile(lambda token: token != tokenizer.sep_id, output[0, ids.shape[1] :].tolist()))
        cycle_ends = (end for end in range(len(expected)) if collapse_start(expected[:end]) is not None)
        assert generation.ids == expected[: next(cycle_ends, None)]
        assert constraint == "none" or not generation.malformed


def test_samples_depend_on_the_seed_and_not_on_the_batch(model, tokenizers):
    def sample(prompts, first_index=0, **options):
        decoding = Decoding(**{"max_new_tokens": 8, "temperature": 2.0} | options)
        return [g.ids for g in Generator(model, tokenizers["paper"], decoding).generate(prompts, first_index)]

    assert sample(PROMPTS) == sample(PROMPTS[:2]) + sample(PROMPTS[2:], 2)
    assert sample(PROMPTS) != sample(PROMPTS, seed=2)
    assert sample(PROMPTS, top_k=1) == sample(PROMPTS, top_p=1e-6) == sample(PROMPTS, temperature=0.0)


def test_sampling_follows_the_tempered_distribution(tokenizers):
    tokenizer = tokenizers["paper"]
    [token] = tokenizer.encode("1")
    decoding = Decoding(max_new_tokens=1, temperature=1 / math.log(tokenizer.vocab_size - 1), constraint="none")
    generations = Generator(Scripted([token], tokenizer.vocab_size), tokenizer, decoding).generate([""] * 1000)
    assert sum(generation.ids == [token] for generation in generations) == pytest.approx(500, abs=50)


@pytest.mark.parametrize("name", ["paper", "compact"])
def test_a_stream_gives_each_character_once_in_its_final_form(name, tokenizers):
    text = " Héllo ☃ ====== getHTTP"
    ids, prompt, stream = tokenizers[name].encode(text), Prompt.of(tokenizers[name], "x"), TextStream()
    parts = [stream.new_text(prompt, ids[:end]) for end in range(1, len(ids) + 1)]
    assert "".join(parts) == text
    assert sum(map(bool, parts)) > 3


@pytest.mark.parametrize(
    ("script", "reason", "length", "text_collapsed"),
    [
        (" Name = 1000000 + café(index, path) - total * 1234567", "max_new_chars", 45, 0),
        (" x" + " Name" * 30, "text_collapse", 34, 100),
    ],
)
def test_under_a_limit_in_characters_every_codec_gets_the_same_text(script, reason, length, text_collapsed, tokenizers):
    for tokenizer in map(tokenizers.get, FLAT_PRESETS):
        model = Scripted(tokenizer.encode(script), tokenizer.vocab_size)
        stream, parts = TextStream(max_chars=45), []
        [generation] = Generator(model, tokenizer, Decoding(max_new_chars=45, heal=False)).generate(
            ["a"], on_token=lambda *state, stream=stream, parts=parts: parts.append(stream.new_text(*state))
        )
        assert (generation.stop_reason, generation.text) == (reason, script[:length])
        assert "".join(parts) + stream.rest() == generation.text
        assert TextCollapse()([generation])["text_collapsed_pct"] == text_collapsed
        assert CollapseRate()([generation])["collapsed_pct"] == 100  # the paper's test: six zeros are a cycle


@pytest.mark.parametrize("setting", ["general", "backend", "older"])
def test_scoring_turns_off_tf32_and_leaves_any_of_torchs_settings_as_it_was(setting, model, tokenizers):
    general, backends = torch.backends, [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]
    during = []
    hook = model.register_forward_pre_hook(lambda *_: during.extend(b.fp32_precision for b in backends))
    try:
        if setting == "older":
            torch.set_float32_matmul_precision("medium")
        else:
            (general if setting == "general" else backends[0]).fp32_precision = "tf32"
        before = [backend.fp32_precision for backend in backends]
        score_documents(model, tokenizers["paper"], ["x"])
        assert (during, [backend.fp32_precision for backend in backends]) == (["ieee", "ieee"], before)
        if setting == "older":
            assert torch.get_float32_matmul_precision() == "medium"
        general.fp32_precision = "ieee"
        assert backends[0].fp32_precision == ("ieee" if setting == "general" else "tf32")
    finally:
        hook.remove()
        torch.set_float32_matmul_precision("highest")
        for owner in (general, *backends):
            owner.fp32_precision = "none"


def test_each_token_is_scored_once_in_consecutive_windows(model, tokenizers):
    tokenizer, documents = tokenizers["paper"], [python_documents(1)[0], "e\u0301", ""]
    scores = score_documents(model, tokenizer, documents)
    for document, score in zip(documents, scores, strict=True):
        ids = torch.tensor([1, *tokenizer.encode(document), 1])
        nll = 0.0
        for at in range(1, len(ids)):
            context = ids[(at - 1) // 40 * 40 : at]
            nll -= model(context[None]).logits[0, -1].log_softmax(0)[ids[at]].item()
        assert (score.nll_nats, score.num_tokens) == (pytest.approx(nll, rel=1e-5), len(ids) - 1)
    assert (scores[1].num_chars, scores[1].num_bytes) == (1, 2)


def test_distilgpt2_scores_as_in_a_direct_computation():
    name = "distilbert/distilgpt2"
    documents = ["It was a bright day in the café.", "".join(python_documents(7))]
    model, tokenizer = AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    nll = 0.0
    for document in documents:
        ids = torch.tensor([50256, *tokenizer(document).input_ids, 50256])
        for start in range(0, len(ids) - 1, 1024):
            window = ids[start : start + 1025]
            with torch.no_grad():
                nll += torch.nn.functional.cross_entropy(
                    model(window[None, :-1]).logits[0], window[1:], reduction="sum"
                ).item()
    assert len(ids) > 1025
    loaded, metric = open_model(name), Likelihood()
    metric.update(score_documents(loaded.ready_on(torch.device("cpu")), loaded.tokenizer, documents))
    assert metric.compute()["char_ppl"] == pytest.approx(math.exp(nll / sum(map(len, documents))), rel=1e-4)
    [generation] = Generator(loaded.model, loaded.tokenizer, Decoding(max_new_tokens=4)).generate(["The capital of"])
    direct = model.generate(torch.tensor([[50256, *tokenizer("The capital of").input_ids]]), max_new_tokens=4)
    assert generation.text == tokenizer.decode(direct[0, -4:])


def test_a_tokenizer_that_leaves_broken_bytes_to_python_gives_malformed_generations():
    class Bytes(TokenizerProtocol):
        kind, vocab_size, sep_id = "plain bytes", 257, 256

        def encode(self, text):
            return list(text.encode())

        def decode(self, ids, errors="strict"):
            return bytes(ids).decode(errors=errors)

    cases = [[0xFF, 0x61], [0x61, 0xE2]]  # no character, and one that the limit cut short
    assert [describe_generation(Bytes(), "a", ids, "max_new_tokens").malformed for ids in cases] == [True, False]


@pytest.mark.parametrize("architecture", ["gpt2", "modern"])
def test_the_cache_lets_generation_read_each_position_once(architecture, tokenizers):
    torch.manual_seed(0)
    tokenizer, settings = tokenizers["baseline"], ModelSettings(architecture=architecture, size="tiny", num_layers=1)
    model, widths = untrained_model(settings, tokenizer, 64).eval(), []
    model.get_input_embeddings().register_forward_hook(lambda _, inputs, output: widths.append(output.shape[1]))
    Generator(model, tokenizer, Decoding(max_new_tokens=4, heal=False)).generate(["def get_name(self, value):"])
    assert widths[0] > 3
    assert widths[1:] == [1, 1, 1]
