import json
import math
import shutil
import sys

import pytest
import torch
import yaml
from commands import checkpoint, fit_arguments, logged, run_process
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import GPT2Config, GPT2LMHeadModel

from fz.data import TextDataModule
from fz.models import load_model
from fz.models.architectures import network_config, plain_config, stock_model, untrained_model
from fz.models.schedule import Budget, Spent, learning_rate_factor
from fz.models.settings import ModelSettings
from fz.runtime.config_files import find_config, read_config
from fz.runtime.devices import default_precision, peak_flops_per_second
from fz.train.config import describe_run
from fz.train.identity import folder_of


def test_the_default_model_has_the_papers_size():
    with torch.device("meta"):
        model = stock_model(network_config(ModelSettings(), 16_000, 512, sep_id=1, pad_id=0))
    width = 768
    assert model.num_parameters() == (16_000 + 512 + 2) * width + 12 * (12 * width**2 + 13 * width) == 97_737_216


@pytest.mark.parametrize(
    ("step", "total", "factor"),
    [
        (0, 50_000, 0.001),
        (999, 50_000, 1),
        (25_500, 50_000, 0.5),
        (49_999, 50_000, 1 / 49_000),
        (4, 100, 0.5),
        (0, 1, 1),
    ],
)
def test_the_learning_rate_warms_up_and_decays_in_straight_lines(step, total, factor):
    assert learning_rate_factor(step, total, 1000) == pytest.approx(factor)


def test_a_budget_in_characters_or_seconds_is_spanned_at_the_pace_so_far():
    spent = Spent(steps=10, chars_seen=2000, seconds=5)
    assert [Budget(*limit).expected_steps(spent) for limit in [("chars_seen", 9000), ("seconds", 60)]] == [45, 120]


def test_the_learning_rate_can_stay_level_before_it_decays():
    factors = [learning_rate_factor(step, 100, 2, decay_share=0.4) for step in (0, 1, 30, 60, 80, 99)]
    assert factors == pytest.approx([0.5, 1, 1, 1, 0.5, 0.025])


@pytest.mark.parametrize("architecture", ["gpt2", "modern"])
def test_weights_that_are_made_a_layer_at_a_time_are_spread_as_those_of_transformers(architecture, tokenizers):
    settings = ModelSettings(architecture=architecture, num_layers=2, width=128, num_heads=2, induction_init=False)
    own = untrained_model(settings, tokenizers["compound"], 48)
    stock = stock_model(plain_config(own))
    for first, second in zip(*([*model.parameters(), *model.buffers()] for model in (own, stock)), strict=True):
        assert (first.mean().item(), first.std().item()) == pytest.approx(
            (second.mean().item(), second.std().item()), abs=1e-3
        )


def test_training_equals_a_loop_written_by_hand(fz, corpus_file, tmp_path):
    changes = {"model__dropout": 0, "model__weight_decay": 0.5, "model__gradient_clip": 0.3, "trainer__max_steps": 3}
    assert fz(*fit_arguments(corpus_file, "run", data__micro_batch_size=2, **changes)).status == 0
    data = TextDataModule(source=str(corpus_file), vocab_size=800, context_length=48, global_batch_size=4)
    shape = {"n_positions": 48, "n_layer": 1, "n_embd": 32, "n_head": 2, "vocab_size": data.tokenizer.vocab_size}
    model = GPT2LMHeadModel(GPT2Config(**shape, embd_pdrop=0, attn_pdrop=0, resid_pdrop=0))
    torch.manual_seed(1)
    model.load_state_dict(
        untrained_model(ModelSettings(num_layers=1, width=32, num_heads=2), data.tokenizer, 48).state_dict()
    )
    groups = [
        {"params": [p for p in model.parameters() if p.ndim == n], "weight_decay": d} for n, d in [(2, 0.5), (1, 0)]
    ]
    optimizer, losses = torch.optim.AdamW(groups), []
    for batch, rate in zip(data.train_dataloader(), [0.01, 0.01 * 2 / 2.7, 0.01 * 1 / 2.7], strict=False):
        log_probabilities = model(batch["inputs"]).logits.log_softmax(-1)
        loss = -log_probabilities.gather(-1, batch["targets"][..., None]).mean()
        losses.append(loss.item())
        loss.backward()
        assert torch.nn.utils.clip_grad_norm_(model.parameters(), 0.3) > 0.3  # so clipping takes part
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.step()
        optimizer.zero_grad()
    assert [loss for _, loss in logged(tmp_path / "run", "train/loss")] == pytest.approx(losses, abs=1e-5)
    trained = load_model(tmp_path / "run")[0].state_dict()
    for name, expected in model.state_dict().items():
        if "c_attn.bias" not in name:  # the keys' bias has no gradient but rounding, which Adam magnifies
            torch.testing.assert_close(trained[name], expected, atol=2e-5, rtol=0, msg=name)


def test_a_run_folder_is_complete(finished_run):
    evaluation = json.loads((finished_run / "evaluation.json").read_text())
    assert evaluation["token_loss"] < math.log(evaluation["vocab_size"]) / 2
    assert evaluation["training"]["tokens_seen"] == 80 * 4 * 48
    assert (evaluation["constraint"], evaluation["malformed_pct"], evaluation["num_prompts"]) == ("grammar", 0, 6)
    assert "syntax_success_pct" in evaluation["intervals"]
    assert len((finished_run / "generations.jsonl").read_text().splitlines()) == 6
    assert logged(finished_run, "val/bits_per_byte")[-1] == (80, pytest.approx(evaluation["bits_per_byte"]))
    assert logged(finished_run, "train/chars_seen")[-1] == (80, evaluation["training"]["chars_seen"])
    assert checkpoint(finished_run, "best")["global_step"] == 80
    assert len(EventAccumulator(str(finished_run / "tensorboard")).Reload().Scalars("train/loss")) == 80


def test_a_checkpoint_holds_plain_values_and_fits_the_stock_model(finished_run):
    stored = checkpoint(finished_run)
    model = GPT2LMHeadModel(GPT2Config(**stored["fz"]["network"]))
    result = model.load_state_dict({name.removeprefix("model."): value for name, value in stored["state_dict"].items()})
    assert not result.missing_keys + result.unexpected_keys


def test_a_finished_run_says_so_wherever_it_is_moved(fz, finished_run, tmp_path):
    moved = shutil.copytree(finished_run, tmp_path / "moved")
    before = (moved / "checkpoints" / "last.ckpt").stat().st_mtime_ns
    result = fz("fit", "--config", moved / "config.yaml", "--run_dir", moved, "--data.micro_batch_size", 1)
    assert (result.status, "already finished" in result.err, "Character perplexity" in result.out) == (0, True, True)
    assert (moved / "checkpoints" / "last.ckpt").stat().st_mtime_ns == before


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("data.codec", "fused"),
        ("seed_everything", 2),
        ("trainer.max_steps", 79),
        ("model.dropout", 0.2),
        ("data.source", "python-stdlib"),
    ],
)
def test_a_setting_that_would_change_the_result_is_refused_by_name(name, value, refused, finished_run):
    assert f"settings: {name} was" in refused(
        "fit", "--config", finished_run / "config.yaml", "--run_dir", finished_run, f"--{name}", value
    )


def test_the_default_folder_is_named_after_what_decides_the_result(fz, corpus_file, tmp_path):
    for changes in ({}, {"data__micro_batch_size": 1, "data__codec": "{repeat: true}"}, {"model__dropout": 0.3}):
        assert fz(*fit_arguments(corpus_file, None, trainer__max_steps=1, **changes)).status == 0
    assert [path.name[:-8] for path in (tmp_path / "runs").iterdir()] == ["modules-jsonl-paper-small-seed1-"] * 2


@pytest.mark.parametrize("codec", ["baseline", "fused", "compact", "hybrid", "{word_case: true, capitalize: false}"])
def test_each_codec_trains_and_generates(codec, fz, corpus_file, tmp_path):
    changes = {
        "trainer__max_steps": 2,
        "evaluation__prompts": 3,
        "evaluation__max_new_tokens": 6,
        "evaluation__temperature": 1,
    }
    assert fz(*fit_arguments(corpus_file, "run", data__codec=codec, **changes)).status == 0
    assert json.loads((tmp_path / "run" / "evaluation.json").read_text())["malformed_pct"] == 0
    assert load_model(tmp_path / "run")[1].codec.name == ("custom" if "{" in codec else codec)


@pytest.mark.parametrize("precision", ["bf16-mixed", "32"])
def test_the_precision_can_be_set(precision, fz, corpus_file):
    result = fz(*fit_arguments(corpus_file, "run", trainer__precision=precision, trainer__max_steps=2))
    assert (result.status, f"cpu, {precision}" in result.err) == (0, True)


@pytest.mark.parametrize(("capability", "precision"), [((8, 0), "bf16-mixed"), ((7, 5), "16-mixed")])
def test_the_precision_follows_the_gpu(capability, precision, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: capability)
    assert (default_precision("cuda"), default_precision("cpu")) == (precision, "32-true")


def test_a_run_can_start_from_another(fz, refused, finished_run, corpus_file, tmp_path):
    arguments = fit_arguments(corpus_file, "more", init_from=finished_run, trainer__max_steps=1)
    assert fz(*arguments, "--data.context_length", 32).status == 0
    assert logged(tmp_path / "more", "train/loss")[0][1] < logged(finished_run, "train/loss")[0][1] / 2
    assert load_model(tmp_path / "more")[1].codec.name == "paper"
    assert "at most 48" in refused(*arguments, "--data.context_length", 64, "--run_dir", "longer")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data__source": "missing.txt"}, "missing.txt"),
        ({"data__source": "empty.txt"}, "empty"),
        ({"data__source": "tiny.txt"}, "too small to train on"),
        ({"data__global_batch_size": 50_000}, "too small to train on"),
        ({"data__codec": "papr"}, "Unknown codec preset 'papr'"),
        ({"data__micro_batch_size": 3}, "micro_batch_size of 2 or 4"),
        ({"trainer__devices": 3}, "Use 2 or 4 devices"),
        ({"trainer__strategy": "deepspeed"}, "strategy 'deepspeed'"),
        ({"trainer__accelerator": "tpu"}, "accelerator 'tpu'"),
        ({"trainer__accumulate_grad_batches": 2}, "trainer.accumulate_grad_batches"),
        ({"trainer__val_check_interval": 0.5}, "whole number of optimizer steps"),
        ({"model__width": 33}, "33 cannot be shared among 2 heads"),
        ({"model__size": "huge"}, "huge"),
        ({"evaluation__mask_operators": "SHOUT"}, "Unknown operator"),
        ({"trainer__log_every_n_steps": "ten"}, "trainer.log_every_n_steps must be a whole number, not 'ten'"),
        ({"data__sorce": "x"}, "sorce"),
        ({"config": "quikstart"}, "one of: adapt, gpu, modern, paper/fineweb-edu"),
    ],
)
def test_a_mistake_gives_one_message_and_leaves_no_folder(changes, message, refused, corpus_file, tmp_path):
    (tmp_path / "empty.txt").touch()
    (tmp_path / "tiny.txt").write_text("One line.\n")
    assert message in refused(*fit_arguments(corpus_file, "run", **changes))
    assert not (tmp_path / "run").exists()


def test_a_folder_with_somebody_elses_config_is_left_alone(refused, corpus_file, tmp_path):
    (tmp_path / "config.yaml").write_text("mine: true\n")
    assert "fz did not write it" in refused(*fit_arguments(corpus_file, tmp_path))
    assert (tmp_path / "config.yaml").read_text() == "mine: true\n"


def test_a_folder_with_somebody_elses_evaluation_is_no_finished_run(refused, corpus_file, finished_run, tmp_path):
    shutil.copy(finished_run / "evaluation.json", tmp_path)
    assert "not those of a run" in refused(*fit_arguments(corpus_file, tmp_path))


def test_counts_may_have_an_exponent_and_flags_dashes(fz, capsys, tmp_path):
    (tmp_path / "mine.yaml").write_text("data: {max_chars: 2.5e6}")
    with pytest.raises(SystemExit):
        fz("fit", "--config=mine.yaml", "--budget.chars", "1e9", "--trainer.max-steps=1e3", "--print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    assert [config["data"]["max_chars"], config["budget"]["chars"], config["trainer"]["max_steps"]] == [
        2_500_000,
        10**9,
        1000,
    ]


def test_configs_stack_and_may_come_from_windows(fz, capsys, tmp_path):
    (tmp_path / "mine.yaml").write_text("model:\r\n  learning_rate: 3e-4\r\n", encoding="utf-16")
    with pytest.raises(SystemExit):
        fz("fit", "--config", "quickstart", "--config=mine.yaml", "--print_config")
    model = yaml.safe_load(capsys.readouterr().out)["model"]
    assert (model["size"], model["learning_rate"]) == ("tiny", 3e-4)


@pytest.mark.parametrize("source", ["fineweb-edu", "github-code-python"])
def test_the_papers_recipes_hold_its_settings(source):
    recipe = read_config(find_config(f"paper/{source}"))
    assert (recipe["data"]["source"], recipe["trainer"]["max_steps"]) == (source, 50_000)
    assert recipe["evaluation"] == {"prompts": 1000, "max_new_tokens": 256, "constraint": "none"}
    assert ModelSettings(**recipe["model"]) == ModelSettings()


def test_a_default_folder_is_named_after_the_deciding_settings():
    assert str(folder_of(describe_run("quickstart")))[:-8] == "runs/python-stdlib-paper-tiny-seed1-"
    assert folder_of(describe_run("quickstart", {"model.compile": True})) == folder_of(describe_run("quickstart"))
    assert folder_of(describe_run("quickstart", {"model.optimizer": "muon"})) != folder_of(describe_run("quickstart"))


def test_flops_are_counted_with_the_output_layer_and_can_be_the_budget(fz, corpus_file, tmp_path):
    assert fz(*fit_arguments(corpus_file, "run", budget__flops=1e8)).status == 0
    evaluation = json.loads((tmp_path / "run" / "evaluation.json").read_text())
    per_step = 4 * 48 * (6 * (12 * 32 * 32 + evaluation["vocab_size"] * 32) + 12 * 32 * 48)
    steps = math.ceil(1e8 / per_step)
    assert logged(tmp_path / "run", "train/flops") == [(step, step * per_step) for step in range(1, steps + 1)]
    assert evaluation["training"]["flops"] == steps * per_step
    assert logged(tmp_path / "run", "train/mfu") == []


def test_the_share_of_the_peak_is_logged_where_the_peak_is_known(fz, corpus_file, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "NVIDIA A100-SXM4-80GB")
    peaks = [peak_flops_per_second(torch.device("cuda"), name) for name in ("bf16-mixed", "32-true")]
    assert peaks == [312e12, 156e12]
    monkeypatch.setattr("fz.train.supervisor.peak_flops_per_second", lambda *arguments: 1e7)
    assert fz(*fit_arguments(corpus_file, "run", trainer__max_steps=1)).status == 0
    [(_, flops)], [(_, share)], [(_, rate)] = (
        logged(tmp_path / "run", f"train/{name}") for name in ("flops", "mfu", "tokens_per_second")
    )
    assert share == pytest.approx(rate * flops / (4 * 48) / 1e7, rel=0.01)


@pytest.mark.parametrize("command", ["fit", "evaluate", "generate", "export", "compare"])
def test_help_loads_no_heavy_library(command):
    script = (
        "import atexit, sys; from fz.cli import main\n"
        "atexit.register(lambda: print({'torch', 'lightning', 'transformers', 'scipy'} & set(sys.modules)))\n"
        f"main([{command!r}, '--help'])"
    )
    result = run_process(["-c", script], prefix=[sys.executable])
    assert (result.stdout.startswith(f"usage: fz {command}"), result.stdout.splitlines()[-1]) == (True, "set()")
