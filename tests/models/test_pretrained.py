"""Hugging Face models that fz did not train, made here with random weights."""

import pytest
import tokenizers
import torch
import transformers as hf

from fz.generate.generator import Generator
from fz.generate.settings import Decoding
from fz.models.loading import open_model

SHAPE = {
    "vocab_size": 257,
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "intermediate_size": 32,
    "initializer_range": 0.5,
}


def save(model, folder, with_tokenizer=True):
    model.save_pretrained(folder)
    if with_tokenizer:
        symbols = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
        hf.GPT2Tokenizer(vocab={symbol: index for index, symbol in enumerate(symbols)}, merges=[]).save_pretrained(
            folder
        )
    return folder


@pytest.mark.parametrize(
    "config",
    [
        hf.MistralConfig(**SHAPE, num_attention_heads=2, num_key_value_heads=1, sliding_window=4),
        hf.MambaConfig(**SHAPE),
    ],
    ids=["sliding-window", "recurrent"],
)
def test_other_architectures_generate_as_without_a_cache(config, tmp_path):
    torch.manual_seed(0)
    loaded = open_model(save(hf.AutoModelForCausalLM.from_config(config), tmp_path))
    prompts = ["a", "a longer prompt"]
    generations = Generator(loaded.model, loaded.tokenizer, Decoding(max_new_tokens=6)).generate(prompts)
    for prompt, generation in zip(prompts, generations, strict=True):
        ids = [256, *loaded.tokenizer.encode(prompt)]
        for token in generation.ids:
            assert token == loaded.model(torch.tensor([ids]), use_cache=False).logits[0, -1].argmax()
            ids.append(token)
        assert len(generation.ids) >= 4


@pytest.mark.parametrize(
    ("make", "with_tokenizer", "message"),
    [
        (lambda: hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=257, n_layer=1, n_embd=12)), False, "no tokenizer files"),
        (lambda: hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=99, n_layer=1, n_embd=12)), True, "more tokens"),
        (lambda: hf.LlamaModel(hf.LlamaConfig(**SHAPE, num_attention_heads=2)), True, "lm_head.weight"),
        (lambda: hf.BertForMaskedLM(hf.BertConfig(**SHAPE, num_attention_heads=2)), True, "Give a causal model"),
    ],
)
def test_a_model_whose_score_would_mean_nothing_is_refused(make, with_tokenizer, message, refused, tmp_path):
    assert message in refused("evaluate", save(make(), tmp_path / "model", with_tokenizer))
