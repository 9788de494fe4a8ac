"""A model keeps what it had through `init_from` and `fz export`, and an export reads prompts as training did."""

import json
import re
from pathlib import Path

import pytest
import torch
import transformers as hf
from commands import fit_arguments
from small_models import outside_tokenizer, save_llama, sentencepiece_model
from transformers import AutoModelForCausalLM, AutoTokenizer

from fz.data import TextDataModule
from fz.models import load_model

FIXTURES = Path(__file__).parents[1] / "fixtures"
FROZEN = {"model__learning_rate": 0, "trainer__max_steps": 1, "data__max_validation_chars": 300}
PROMPT, CHAT = "def getName(café):", [{"role": "user", "content": "Hi"}]


def continue_and_export(fz, source, origin, folder, **changes):
    result = fz(*fit_arguments(source, f"{folder}-run", init_from=origin, **FROZEN, **changes))
    assert result.status == 0, result.err
    assert "loses" not in result.err
    assert fz("export", f"{folder}-run", folder).status == 0


def behaviour(folder, **options):
    """Return all that a user sees of a model, with logits from past the run's context."""
    model, tokenizer = AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder, **options)
    templates = tokenizer.chat_template
    names = sorted(templates) if isinstance(templates, dict) else [None] * bool(templates)
    settings = model.generation_config
    seen = {
        "prompt": dict(tokenizer(PROMPT)),
        "chats": [tokenizer.apply_chat_template(CHAT, chat_template=name, tokenize=False) for name in names],
        "vocabulary": (tokenizer.get_vocab(), tokenizer.bos_token_id, tokenizer.eos_token_id),
        "sizes": (model.config.max_position_embeddings, model.config.vocab_size),
        "generation": (settings.bos_token_id, settings.eos_token_id, settings.temperature),
    }
    return seen, model(torch.arange(45)[None]).logits


def assert_same(first, second):
    assert first[0] == second[0]
    torch.testing.assert_close(first[1], second[1], atol=1e-3, rtol=1e-5)


def test_a_llama_keeps_its_start_token_stop_ids_and_templates(fz, corpus_file, tmp_path):
    before = behaviour(save_llama(tmp_path / "llama"))
    assert before[0]["chats"] == ["<s>user: Hi<|turn|>", "Hi"]
    assert (before[0]["prompt"]["input_ids"][0], before[0]["generation"]) == (1, (1, [2, 340], 0.6))
    continue_and_export(fz, corpus_file, "llama", "out", data__context_length=16)
    assert_same(behaviour("out"), before)
    assert fz("export", "out", "again").status == 0
    assert_same(behaviour("again"), before)


def test_a_gpt2_keeps_its_context(fz, corpus_file):
    tokenizer = outside_tokenizer("byte-level")
    tokenizer.save("gpt2")
    ends = dict.fromkeys(["bos_token_id", "eos_token_id"], tokenizer.sep_id)
    config = hf.GPT2Config(vocab_size=tokenizer.vocab_size, n_positions=64, n_layer=1, n_embd=8, n_head=1, **ends)
    hf.GPT2LMHeadModel(config).save_pretrained("gpt2")
    continue_and_export(fz, corpus_file, "gpt2", "out", data__context_length=8)
    after = behaviour("out")
    assert after[0]["sizes"][0] == 64
    assert_same(after, behaviour("gpt2"))


def test_each_document_of_a_stream_begins_with_the_start_token(corpus_file, tmp_path):
    (tmp_path / "llama.model").write_bytes(sentencepiece_model())
    data = TextDataModule(source=corpus_file, tokenizer=tmp_path / "llama.model", context_length=2000)
    for row in next(iter(data.train_dataloader()))["inputs"].tolist():
        starts, ends = ([place for place, token in enumerate(row) if token == special] for special in (1, 2))
        assert len(ends) > 1
        assert [start for start in starts if start] == [*(end + 1 for end in ends if end < 1999)]


@pytest.mark.parametrize(("codec", "options"), [("paper", {"trust_remote_code": True}), ("baseline", {})])
def test_tokens_added_to_an_export_reach_the_next_one(codec, options, fz, corpus_file):
    assert fz(*fit_arguments(corpus_file, "first", data__codec=codec, **FROZEN)).status == 0
    assert fz("export", "first", "tuned").status == 0
    model, tokenizer = AutoModelForCausalLM.from_pretrained("tuned"), AutoTokenizer.from_pretrained("tuned", **options)
    tokenizer.add_tokens(["getName"])
    tokenizer.add_special_tokens({"eos_token": "<|end|>"})
    tokenizer.chat_template = "{{ messages[0].content }}{{ eos_token }}"
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    model.generation_config.eos_token_id = tokenizer.eos_token_id
    for part in (model, tokenizer):
        part.save_pretrained("tuned")
    continue_and_export(fz, corpus_file, "tuned", "out", data__context_length=16)
    after = behaviour("out", **options)
    assert_same(after, behaviour("tuned", **options))
    assert after[0]["sizes"] == (48, len(after[0]["vocabulary"][0]))


def save_bert(folder):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"thedfgnamc():", *(f"##{char}" for char in "thedfgnamc")]
    hf.BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained(folder)


def save_t5(folder):
    pieces = [(piece, -1.0) for piece in ["<pad>", "</s>", "<unk>", *"▁TNthedfgnamcé():"]]
    hf.T5Tokenizer(vocab=pieces, extra_ids=2).save_pretrained(folder)


def save_sentencepiece(folder):
    folder.mkdir()
    (folder / "llama.model").write_bytes(sentencepiece_model())


@pytest.mark.parametrize(
    ("save", "architecture", "start", "is_lossy"),
    [
        (save_bert, "gpt2", [], True),
        (save_t5, "modern", [], True),
        (save_sentencepiece, "modern", [1], False),
        (hf.ByT5Tokenizer().save_pretrained, "gpt2", [], False),
    ],
    ids=["bert", "t5", "sentencepiece", "python"],
)
def test_the_cards_code_reads_a_prompt_as_training_did(save, architecture, start, is_lossy, fz, corpus_file, tmp_path):
    save(tmp_path / "theirs")
    settings = {"data__tokenizer": "theirs", "model__architecture": architecture}
    assert fz(*fit_arguments(corpus_file, "run", **settings, **FROZEN)).status == 0
    assert fz("export", "run", "out").status == 0
    card, names = (tmp_path / "out" / "README.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", card, re.DOTALL)[1].replace("path/to/this/folder", "out"), names)
    model, own = load_model("run")
    ids = torch.tensor([start + own.encode("The")])
    assert torch.equal(names["inputs"].input_ids, ids)
    assert torch.equal(names["model"](**names["inputs"]).logits, model(ids).logits)
    config = json.loads((tmp_path / "out" / "tokenizer_config.json").read_text())
    assert config["model_input_names"] == list(names["inputs"]) == ["input_ids", "attention_mask"]

    assert ("**The tokenizer loses" in card, "% of the scored text.**" in card) == (is_lossy, is_lossy)
    assert fz("export", "run/checkpoints/last.ckpt", "unscored").status == 0
    assert ("**The tokenizer loses" in (tmp_path / "unscored" / "README.md").read_text()) == is_lossy
