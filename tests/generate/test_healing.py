import unicodedata
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import FLAT_PRESETS, PRESETS, tricky_text
from small_models import OUTSIDE, outside_tokenizer, random_model_for
from transformers import GPT2Config

from fz.generate.continuation import TextStream
from fz.generate.generator import Generator
from fz.generate.settings import Decoding

DOCUMENT = (
    "def getName7(café, path=None):\n    if path is None:\n        path = TOTAL_NAÏVE + 1\n    return café.path\n"
)


class Reciter(torch.nn.Module):
    """Knows some documents in their own tokens, by their shares, and is lost once it has left them."""

    device = torch.device("cpu")

    def __init__(self, tokenizer, shares):
        super().__init__()
        self.config = GPT2Config(vocab_size=tokenizer.vocab_size, n_positions=200)
        self._known = [
            ([tokenizer.start_id, *tokenizer.encode(text), tokenizer.sep_id], share) for text, share in shares.items()
        ]

    def forward(self, input_ids, **options):
        weights = torch.full((*input_ids.shape, self.config.vocab_size), 1e-12)
        for row, ids in enumerate(input_ids.tolist()):
            for known, share in self._known:
                agreed = next((at for at, (a, b) in enumerate(zip(ids, known, strict=False)) if a != b), len(ids))
                agreed = min(agreed, len(known) - 1)
                weights[row, range(agreed), known[1 : agreed + 1]] += share
        return SimpleNamespace(logits=weights.log())


@pytest.mark.parametrize("name", [*FLAT_PRESETS, *OUTSIDE])
def test_a_model_that_knows_a_document_goes_on_from_any_character_of_it(name, tokenizers):
    tokenizer = tokenizers.get(name) or outside_tokenizer(name)
    prompts = [DOCUMENT[:end] for end in range(1, len(DOCUMENT), 2)]

    def num_right(heal):
        generator = Generator(
            Reciter(tokenizer, {DOCUMENT: 1}), tokenizer, Decoding(max_new_chars=1, max_new_tokens=24, heal=heal)
        )
        return sum(bool(g.text) and DOCUMENT.startswith(g.prompt + g.text) for g in generator.generate(prompts))

    assert num_right(heal=True) == len(prompts)
    assert name == "bytes" or num_right(heal=False) < len(prompts) * 0.9


@pytest.mark.parametrize("name", PRESETS)
@settings(max_examples=12)
@given(
    prompt=st.one_of(tricky_text.map(lambda text: text[:12]), st.integers(0, 50).map(lambda end: DOCUMENT[:end])),
    temperature=st.sampled_from([0.0, 1.0]),
    constraint=st.sampled_from(["grammar", "none"]),
)
def test_a_healed_generation_starts_with_its_prompt_and_streams_its_text(
    name, prompt, temperature, constraint, tokenizers
):
    tokenizer, stream, parts, decoded = tokenizers[name], TextStream(), [], []

    def on_token(read, ids):
        parts.append(stream.new_text(read, ids))
        decoded.append(tokenizer.decode(read.ids + ids, errors="ignore"))

    decoding = Decoding(max_new_tokens=4, heal=True, temperature=temperature, constraint=constraint)
    [generation] = Generator(random_model_for(tokenizer), tokenizer, decoding).generate([prompt], 0, on_token)
    start = unicodedata.normalize("NFC", prompt)
    assert all(text.startswith(start) for text in decoded)
    assert (decoded or [start])[-1] == start + generation.text
    assert "".join(parts) + stream.rest() == generation.text
    assert constraint == "none" or not generation.malformed


def test_spellings_are_weighed_whole_and_sampled_by_their_likelihood(tokenizers):
    tokenizer = tokenizers["paper"]  # here the capital's operator comes before the prompt's last word
    model = Reciter(tokenizer, {"x Value": 0.9, "x valueName": 0.025, "x value1": 0.075})
    [greedy] = Generator(model, tokenizer, Decoding(heal=True)).generate(["x val"])
    texts = [
        g.text for g in Generator(model, tokenizer, Decoding(heal=True, temperature=1.0)).generate(["x val"] * 200)
    ]
    assert (greedy.text, set(texts)) == ("ue1", {"ue1", "ueName"})
    assert texts.count("ueName") == pytest.approx(50, abs=18)


def test_healing_is_on_where_there_are_phrases(tokenizers):
    healed = {name for name, t in tokenizers.items() if Generator(random_model_for(t), t, Decoding()).heals}
    assert healed == {"phrases", "dense", "compound"}


@pytest.mark.parametrize("name", ["phrases", "byte-level"])
def test_after_healing_each_token_is_the_likeliest_after_all_before_it(name, tokenizers):
    tokenizer, read = tokenizers.get(name) or outside_tokenizer(name), {}
    model, decoding = random_model_for(tokenizer), Decoding(max_new_tokens=6, heal=True, constraint="none")
    prompts = ["    return val", "def getRes", "    if path i", "x = 1"]
    generations = Generator(model, tokenizer, decoding).generate(prompts, 0, lambda p, _: read.update({p.text: p.ids}))
    assert any(tokenizer.decode(ids) != prompt for prompt, ids in read.items())  # a first token ends its prompt
    for generation in generations:
        ids = [tokenizer.sep_id, *read[generation.prompt], *generation.ids]
        likeliest = model(torch.tensor([ids])).logits[0].argmax(1).tolist()
        assert generation.ids[1:] == likeliest[-len(generation.ids) : -1] != []
