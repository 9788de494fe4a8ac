"""A pretrained model whose tokenizer is extended or replaced: its first weights, its scores and its export."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from commands import fit_arguments
from samples import CZECH
from small_models import save_llama
from transformers import AutoModelForCausalLM, AutoTokenizer

from fz import evaluate
from fz.eval import score_documents
from fz.eval.evaluate import score_again
from fz.models import load_model
from fz.models.loading import open_model
from fz.models.new_rows import add_rows
from fz.tokenizers.extension import extended

CHAT = [{"role": "user", "content": "Žlutý"}]


@pytest.fixture
def czech(tmp_path):
    (tmp_path / "czech.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in CZECH))
    (save_llama(tmp_path / "llama") / "README.md").write_text("---\nlicense: apache-2.0\n---\n")
    return tmp_path / "czech.jsonl"


def test_an_extended_chat_model_keeps_what_it_had_and_is_scored_before_and_after(fz, czech, corpus_file, tmp_path):
    options = {"prompts": 0, "max_validation_chars": 2000}
    own, other = (evaluate("llama", source=str(source), **options) for source in (czech, corpus_file))
    arguments = fit_arguments(czech, "run", init_from="llama", data__extend=50, evaluation__retention=corpus_file)
    assert fz(*arguments, "--trainer.max_time=00:00:00:00").status == 0
    shutil.move("llama", "gone")
    printed = fz(*arguments).out
    scores = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    assert scores["before"]["bits_per_byte"] == pytest.approx(own["bits_per_byte"])
    assert scores["before"]["chars_per_token"] == own["chars_per_token"] < scores["chars_per_token"] / 2
    assert scores["retention"]["source"] == "modules"
    assert scores["retention"]["bits_per_byte_before"] == pytest.approx(other["bits_per_byte"])
    assert f"{own['bits_per_byte']:.4f}" in printed
    assert f"{other['bits_per_byte']:.4f}" in printed

    assert fz("export", "run", "out").status == 0
    after = evaluate("out", source=str(corpus_file), **options)["bits_per_byte"]
    assert scores["retention"]["bits_per_byte"] == pytest.approx(after)
    old, new, model = *map(AutoTokenizer.from_pretrained, ("gone", "out")), AutoModelForCausalLM.from_pretrained("out")
    assert new(CZECH[0]).input_ids == [1, *load_model("run")[1].encode(CZECH[0])]
    assert new.chat_template == old.chat_template
    assert new.apply_chat_template(CHAT)["input_ids"][-1] == 340
    assert (model.generation_config.eos_token_id, model.generation_config.temperature) == ([2, 340], 0.6)
    assert not list((tmp_path / "out").glob("*.py"))
    assert "base_model: llama\nlicense: apache-2.0\n" in (tmp_path / "out" / "README.md").read_text()


def test_new_rows_start_better_than_the_mean_of_their_parts():
    loaded = open_model("distilbert/distilgpt2")
    model, new = loaded.model, extended(loaded.tokenizer, [CZECH], 60)
    parts, before = new.old_parts(loaded.tokenizer), model.lm_head.weight.detach().clone()
    flops = add_rows(model, new, parts, CZECH[1:])
    assert flops == pytest.approx(2 * 82e6 * 1024, rel=0.05)  # one forward pass over 8 windows of 128 tokens
    assert torch.equal(model.lm_head.weight[: len(before)], before)
    [fitted] = score_documents(model, new, CZECH[:1])
    model.lm_head.weight.data[len(before) :] = torch.stack([before[own].mean(0) for own in parts])
    assert fitted.nll_nats < 0.95 * score_documents(model, new, CZECH[:1])[0].nll_nats


def test_a_replaced_tokenizer_starts_from_the_right_rows_and_keeps_the_chat_template(fz, czech, corpus_file):
    frozen = {"model__learning_rate": 0, "trainer__max_steps": 1}
    assert fz(*fit_arguments(corpus_file, "run", init_from="llama", data__codec="baseline", **frozen)).status == 0
    assert fz("export", "run", "out").status == 0
    old, new = map(AutoTokenizer.from_pretrained, ("llama", "out"))
    was, now = map(AutoModelForCausalLM.from_pretrained, ("llama", "out"))
    letter = next(name[1] for name in sorted(old.vocab) if len(name) == 2 and f" {name[1]}" in new.vocab and name > "▁")
    for name, old_name in [("<0xC5>", "<0xC5>"), (letter, letter), (f" {letter}", f"▁{letter}"), ("<|turn|>",) * 2]:
        assert torch.equal(now.lm_head.weight[new.vocab[name]], was.lm_head.weight[old.vocab[old_name]])
    assert new.apply_chat_template(CHAT, tokenize=False) == "<|fz_sep|>user: Žlutý<|turn|>"
    assert new.apply_chat_template(CHAT, chat_template="terse", tokenize=False) == "Žlutý"
    assert new.convert_ids_to_tokens(now.generation_config.eos_token_id) == ["<|fz_sep|>", "<|turn|>"]


def test_a_checkpoint_goes_on_with_a_tokenizer_that_has_added_tokens_and_a_changed_origin_is_not_scored(fz, czech):
    tokenizer = AutoTokenizer.from_pretrained("llama")
    tokenizer.add_tokens(["中文"])
    tokenizer.save_pretrained("added")
    assert fz(*fit_arguments(czech, "first", init_from="llama", trainer__max_steps=1)).status == 0
    assert (
        fz(*fit_arguments(czech, "second", init_from="first/checkpoints/last.ckpt", trainer__max_steps=1)).status == 0
    )
    assert (
        fz(*fit_arguments(czech, "third", init_from="first", data__tokenizer="added", trainer__max_steps=1)).status == 0
    )
    before = json.loads(Path("third/evaluation.json").read_text())["before"]
    assert fz(*fit_arguments(czech, "first", init_from="llama", trainer__max_steps=3)).status == 0
    again = score_again("third", retention=str(czech))
    assert (again["before"], "retention" in again) == (before, False)


def test_extend_needs_a_tokenizer_of_the_right_kind(refused, czech, finished_run):
    assert "init_from or data.tokenizer" in refused(*fit_arguments(czech, "run", data__extend=9))
    assert "not " in refused(*fit_arguments(czech, "run", data__extend=9, init_from=finished_run))
    assert "--init_from" in refused("compare", "--config=adapt", "--sources", czech)


def test_the_study_sets_bits_beside_tokens_saved_speed_and_retention(fz, czech, corpus_file, tmp_path, warm_python):
    study = {"extends": "adapt", "codecs": [{"name": "own", "extend": 0}, {"name": "more", "extend": 40}]}
    study |= {"tune": None, "seeds": [1], "budget": {"flops": 1e7}}
    study["settings"] = {"data.context_length": 32, "data.max_validation_chars": 900, "evaluation.prompts": 2}
    (tmp_path / "study.json").write_text(json.dumps(study))
    options = ["--init_from=llama", "--sources", czech, "--set", f"evaluation.retention={corpus_file}"]
    assert fz("compare", "--config=study.json", "--run_dir=study", *options).status == 0
    assert fz("compare", "--run_dir=study", "--report_only").status == 0
    own, more = csv.DictReader((tmp_path / "study" / "results.csv").read_text().splitlines(keepends=True))
    assert (own["vocab_size"], more["vocab_size"]) == ("341", "381")
    assert own["before_bits_per_byte"] == more["before_bits_per_byte"]
    saved = 1 - float(own["chars_per_token"]) / float(more["chars_per_token"])
    cells = [float(more[key]) for key in ("bits_per_byte", "generated_chars_per_second", "retention_bits_per_byte")]
    row = f"| more | {cells[0]:.4f} | {saved:.1%} | {cells[1]:,.0f} | {cells[2]:.4f} |"
    assert row in (tmp_path / "study" / "report.md").read_text()
