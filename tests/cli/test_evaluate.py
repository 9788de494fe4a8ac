import json
import pickle
import shutil

import pytest
import torch
from commands import checkpoint

QUICK = ["--prompts", 4, "--max_new_tokens", 8]


def test_a_run_and_its_lone_checkpoint_score_as_the_run_did(fz, finished_run, tmp_path):
    own = json.loads((finished_run / "evaluation.json").read_text())
    lone = shutil.copy(finished_run / "checkpoints" / "last.ckpt", tmp_path)
    for model in (finished_run, lone):
        found = json.loads(fz("evaluate", model, "--json", "--prompts", 6, "--max_new_tokens", 12).out)
        for key in ("char_ppl", "bits_per_byte", "repetition_pct", "valid_lines", "tokens_pre_collapse"):
            assert found[key] == pytest.approx(own[key])
        assert (found["text_digest"], found["prompts_digest"]) == (own["text_digest"], own["prompts_digest"])


def test_figures_from_sampled_text_say_so(fz, finished_run):
    assert "sampled" not in fz("evaluate", finished_run, *QUICK, "--output=greedy").out
    sampled = fz("evaluate", finished_run, *QUICK, "--temperature=0.7", "--output=sampled").out
    assert "sampled at temperature 0.7" in sampled


def test_other_settings_get_a_folder_each_and_spare_the_runs_own(fz, refused, finished_run, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run", ignore=shutil.ignore_patterns("evaluations"))
    for constraint in ("none", "grammar"):
        assert f"constraint: {constraint}" in fz("evaluate", run, *QUICK, "--constraint", constraint).out
    saved = [json.loads(path.read_text())["constraint"] for path in run.glob("evaluations/*/evaluation.json")]
    assert sorted(saved) == ["grammar", "none"]
    assert "own results stay" in refused("evaluate", run, "--output", run)
    for name in ("evaluation.json", "generations.jsonl"):
        assert (run / name).read_bytes() == (finished_run / name).read_bytes()


def test_syntax_metrics_follow_the_corpus_unless_overridden(fz, finished_run, tmp_path):
    (tmp_path / "story.txt").write_text("It was a dark and stormy night, and the rain fell in torrents.\n")
    prose = fz("evaluate", finished_run, "--source", "story.txt", "--split", "all", "--json", *QUICK)
    assert "only 1 distinct prompts of the 4" in prose.err
    assert "syntax_success_pct" not in json.loads(prose.out)
    assert "syntax_success_pct" not in json.loads(fz("evaluate", finished_run, "--json", "--python=false", *QUICK).out)
    none = fz("evaluate", finished_run, "--source", "story.txt", "--split", "all", "--python=true", *QUICK)
    assert (none.status, "only 0 distinct `def` lines" in none.err) == (0, True)


def test_what_is_no_whole_checkpoint_is_refused(refused, finished_run, tmp_path):
    whole = (finished_run / "checkpoints" / "last.ckpt").read_bytes()
    for content in (whole[: len(whole) // 2], b"", b"just text", pickle.dumps(print)):
        (tmp_path / "bad.ckpt").write_bytes(content)
        assert "not a whole fz checkpoint" in refused("evaluate", "bad.ckpt")
    torch.save({"weights": torch.ones(1)}, tmp_path / "other.pt")
    assert "fz did not write it" in refused("generate", "other.pt")
    newer = checkpoint(finished_run)
    newer["fz"]["format_version"] = 99
    torch.save(newer, tmp_path / "newer.ckpt")
    assert "from a newer fz" in refused("evaluate", "newer.ckpt")
    assert "does not exist" in refused("evaluate", "runs/typo")
    assert "no run folder" in refused("evaluate", tmp_path)


def test_generate_takes_an_empty_prompt_and_refuses_one_past_the_context(fz, refused, finished_run):
    result = fz("generate", finished_run, "--prompt", "", "--max_new_tokens", 5)
    assert (result.status, bool(result.out.strip())) == (0, True)
    assert "context of 48" in refused("generate", finished_run, "--prompt", "1" * 60)
    assert "end of the model's context" in fz("generate", finished_run, "--prompt", "1" * 45).err


def test_generate_can_name_or_ban_the_operators(fz, finished_run):
    arguments = ["generate", finished_run, "--prompt", "def getName1(value, path=None):\n", "--show_operators"]
    assert "⟨REPEAT(0, 3)⟩ " in fz(*arguments).out
    assert "⟨" not in fz(*arguments, "--mask_operators", "all").out


def test_control_characters_cannot_drive_the_terminal(fz, finished_run):
    result = fz("generate", finished_run, "--prompt", "\x1b[2J\x9b\u202e", "--temperature", 100, "--constraint", "none")
    assert result.out.startswith(r"\x1b[2J\x9b\u202e")
    assert not {chr(code) for code in [*range(9), *range(11, 32), *range(127, 160)]} & set(result.out)
