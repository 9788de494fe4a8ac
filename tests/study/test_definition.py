from dataclasses import replace

import pytest
from study.made_up_runs import FIXTURES, finish, write_study

from fz.cli import main
from fz.codec import Codec
from fz.errors import FzError
from fz.study.config import check_trainable
from fz.study.definition import load_study, store_definition
from fz.study.findings import gather
from fz.study.plan import StudyBudget
from fz.study.records import check_unchanged, write_record
from fz.study.report.data_files import verdict_entries


@pytest.fixture(autouse=True)
def _no_trial_steps(monkeypatch):
    monkeypatch.setattr("fz.study.compare.expected_time", lambda study, devices: "")


def test_a_dry_run_lists_runs_seed_by_seed_and_writes_nothing(tmp_path, capsys):
    source = tmp_path / "my novels, 1900.txt"
    source.write_text("Once upon a time")
    arguments = ["--run_dir", str(tmp_path / "out"), "--dry_run", "--sources", str(source)]
    assert main(["compare", "--config", write_study(tmp_path), *arguments, "--seeds", "4,5"]) == 0
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()[2:]] == [
        ["my-novels-1900/baseline/seed-4", "0"],
        ["my-novels-1900/paper/seed-4", "1"],
        ["my-novels-1900/baseline/seed-5", "2"],
        ["my-novels-1900/paper/seed-5", "3"],
    ]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("name", "count"), [("smoke", 4), ("paper", 20)])
def test_shipped_studies_are_valid(name, count):
    study = load_study(name)
    check_trainable(study)
    assert len(study.tasks) == count


def test_a_codec_that_the_file_names_can_be_chosen():
    study = load_study("ablation", codecs=["repeat-only", "hybrid"])
    assert {arm.name: arm.codec for arm in study.arms} == {
        "repeat-only": Codec(capitalize=False, serialize=False),
        "hybrid": Codec.preset("hybrid"),
    }


def test_settings_apply_from_study_to_source_to_command_line(tmp_path):
    source = {"source": "a.txt", "settings": {"model.width": 2, "model.num_heads": 2}}
    path = write_study(tmp_path, sources=[source], settings={"model": {"dropout": 0, "width": 1}})
    run = load_study(path, settings={"model.num_heads": 1}, budget=StudyBudget("steps", 9)).runs[0].describe()
    assert (run.model.dropout, run.model.width, run.model.num_heads) == (0, 2, 1)
    assert (run.trainer.max_steps, run.budget.chars) == (9, None)


def test_bases_and_scales_lie_over_each_other(tmp_path):
    (tmp_path / "wide.yaml").write_text("model: {width: 96}\nbudget: {seconds: 5}\ndata: {tokenizer: gpt2}")
    scales = [{"name": "small"}, {"name": "large", "budget": {"flops": "4e9"}, "settings": {"model.width": 192}}]
    study = load_study(write_study(tmp_path, base=["quickstart", "wide.yaml"], scales=scales), tmp_path)
    small, large = (run.describe() for run in study.first_runs[::2])
    assert [run.name for run in study.first_runs[::2]] == [
        f"python-stdlib@{s}/baseline/seed-1" for s in ("small", "large")
    ]
    assert (small.model.size, small.model.width, large.model.width) == ("tiny", 96, 192)
    assert (small.limit()[:2], large.limit()[:2]) == (("chars_seen", 1000), ("flops", 4e9))
    assert small.data.tokenizer is None


def test_an_arm_may_have_its_own_tokenizer_vocabulary_or_seeds(tmp_path):
    arms = [
        {"name": "baseline", "vocab_size": 900},
        {"name": "again", "codec": "baseline", "seed_offset": 100},
        {"tokenizer": "openai-community/gpt2"},
    ]
    study = load_study(write_study(tmp_path, codecs=arms, control="gpt2"))
    small, again, outside = (run.describe() for run in study.first_runs)
    assert (small.data.codec, small.data.vocab_size, small.seed_everything) == ("baseline", 900, 1)
    assert (again.data.codec, again.data.vocab_size, again.seed_everything) == ("baseline", 16_000, 101)
    assert (outside.data.tokenizer, again.data.tokenizer) == ("openai-community/gpt2", None)
    assert study.pairs == [("baseline", "gpt2"), ("again", "gpt2")]


def test_a_comparison_of_two_arms_stays_while_the_study_has_both(tmp_path):
    arms, comparisons = ["baseline", "phrases", "dense"], [{"arm": "dense", "control": "phrases"}]
    config = write_study(tmp_path, codecs=arms, comparisons=comparisons)
    assert load_study(config).pairs == [("phrases", "baseline"), ("dense", "baseline"), ("dense", "phrases")]
    assert load_study(config, codecs=["baseline", "dense"]).pairs == [("dense", "baseline")]
    assert load_study(config, codecs=["phrases", "dense"], control="phrases").pairs == [("dense", "phrases")]


def test_ablation_has_the_tuning_and_settings_of_best():
    best, ablation = (load_study(name).first_runs[0] for name in ("best", "ablation"))
    assert ablation.sizes == best.sizes == (2000, 4000, 8000)
    assert ablation.condition.settings == best.condition.settings


def test_claims_trains_as_best_does_and_generates_as_the_paper_does():
    best, claims = (load_study(name).conditions[0] for name in ("best", "claims"))
    assert replace(claims.settings, evaluation=best.settings.evaluation) == best.settings
    assert (claims.rates, claims.sizes, claims.budget) == (best.rates, best.sizes, best.budget)
    evaluation = claims.settings.evaluation
    assert (evaluation.prompts, evaluation.temperature, evaluation.both_constraints) == (1000, 0, True)


def test_a_folder_keeps_the_whole_definition_with_its_overrides(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.txt").write_text("Once upon a time")
    overrides = {"sources": ["text.txt"], "seeds": [4, 5], "settings": {"model.width": 96, "data.encoding": "cp1250"}}
    study = load_study(write_study(tmp_path), tmp_path / "out", budget=StudyBudget("chars", 77), **overrides)
    study.folder.mkdir()
    store_definition(study)
    (tmp_path / "study.yaml").unlink()
    (tmp_path / "base.yaml").unlink()
    monkeypatch.chdir(study.folder)
    run = load_study(None, study.folder).runs[-1].describe()
    assert (run.seed_everything, run.budget.chars, run.model.width, run.model.dropout) == (5, 77, 96, 0.1)
    assert (run.data.source, run.data.encoding) == (str(tmp_path / "text.txt"), "cp1250")


def test_an_arm_whose_rule_never_fires_gets_no_verdict(tmp_path):
    study = load_study(write_study(tmp_path), tmp_path / "out")
    for run in study.runs:
        is_control = run.arm.name == "baseline"
        finish(run, (2 if is_control else 1) + run.seed / 1000, idle_rules=[] if is_control else ["dates"])
    (entry,) = verdict_entries(gather(study))
    assert entry["verdict"] == "none"


@pytest.mark.parametrize("arguments", [["--dry_run"], ["--index", "0"]])
def test_init_from_is_refused_where_the_arms_would_share_its_tokenizer(tmp_path, refused, arguments):
    config = write_study(tmp_path)
    (tmp_path / "base.yaml").write_text(f"init_from: {FIXTURES / 'v1' / 'finished'}\ndata: {{context_length: 48}}")
    assert "would compare a codec with itself" in refused("compare", "--config", config, *arguments)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("entries", "arguments", "message"),
    [
        ({"seed": [1]}, [], "Unknown key 'seed'"),
        ({"seeds": 3}, [], "`seeds` must be a list"),
        ({"seeds": [1, 1]}, [], "seed 1 twice"),
        ({"codecs": ["papr"]}, [], "Unknown codec preset 'papr'"),
        ({"codecs": [{"repeat": False}]}, [], "needs a `name`"),
        ({"codecs": [{"name": "../up", "repeat": False}]}, [], "needs a `name`"),
        ({"codecs": [{"name": "baseline", "repeat": False}]}, [], "other flags than the preset"),
        ({"sources": ["a/text.txt", "b/text.txt"]}, [], "source text twice"),
        ({"budget": {"chars": 5, "steps": 5}}, [], "exactly one"),
        ({"budget": {"tokens": 5}}, [], "Unknown budget"),
        ({"settings": {"data": {"codec": "paper"}}}, [], "use `codecs`"),
        ({"settings": {"model.widht": 8}}, [], "widht"),
        ({"settings": {"model.dropout": 2}}, [], "dropout must be"),
        ({"settings": {"data.vocab_size": 400}}, [], "Cannot train paper"),
        ({"sources": ["python-stdlib", "absent.txt"]}, [], "absent.txt"),
        ({"settings": {"trainer.max_tiem": 5}}, [], "max_tiem"),
        ({"settings": {"trainer.max_epochs": 5}}, [], "does not support trainer.max_epochs"),
        ({"settings": {"dropout": 0.1}}, [], "dropout"),
        ({"base": "nowhere"}, [], "No config file 'nowhere'"),
        ({"control": "dense"}, [], "not one of the arms"),
        ({"comparisons": [{"arm": "dense", "control": "paper"}]}, [], "'dense', which is no arm"),
        ({"comparisons": [["paper", "baseline"]]}, [], "names two arms"),
        ({"codecs": [{"tokenizer": "gpt2", "vocab_size": 900}]}, [], "cannot set vocab_size"),
        ({"codecs": [{"name": "baseline", "tokenizer": "gpt2"}]}, [], "name of the preset"),
        ({"settings": {"data.tokenizer": "gpt2"}}, [], "use `codecs`"),
        ({"tune": {"model.dropout": [0, 0.1]}}, [], "and nothing else"),
        ({"tune": {"model.learning_rate": [0.1, "1e-1"]}}, [], "two different rates"),
        ({"tune": {"model.learning_rate": [0, 0.1]}}, [], "positive numbers"),
        ({"tune": {"model.learning_rate": [1, 2]}, "settings": {"model.learning_rate": 1}}, [], "also give one"),
        ({"tune": {"model.learning_rate": [1, 2]}, "seeds": [2_000_000_011]}, [], "the one that tunes"),
        ({"scales": [{"budget": {"chars": 5}}]}, [], "A scale needs a `name`"),
        ({"scales": [{"name": "s", "budget": {"chars": 5}}]}, ["--budget.chars", "9"], "budget of its own"),
        ({"margin_pct": "1%"}, [], "margin_pct must be a number"),
        ({}, ["--budget.chars", "0"], "positive whole number"),
        ({}, ["--budget.chars", "5", "--budget.steps", "5"], "one budget"),
        ({}, ["--seeds", "one"], "A seed must be a whole number"),
        ({}, ["--set", "model.size"], "NAME=VALUE"),
        ({}, ["--index", "6"], "from 0 to 5"),
        ({}, ["--index", "-1"], "from 0 to 5"),
        ({}, ["--report_only"], "There is no study"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, capsys, entries, arguments, message):
    config = write_study(tmp_path, **entries)
    assert main(["compare", "--config", config, "--run_dir", str(tmp_path / "out"), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": {"chars": 2000}}, "budget.chars was 1000 and is now 2000"),
        ({"settings": {"model.dropout": 0.2}, "seeds": [9]}, "model.dropout was 0.1 and is now 0.2"),
        ({"sources": ["old/python-stdlib"]}, "data.source was 'python-stdlib'"),
        ({"codecs": [{"name": "mine", "repeat": True}]}, "codec's repeat was False and is now True"),
        ({"codecs": [{"name": "mine", "repeat": False, "vocab_size": 900}]}, "vocab_size was 16000 and is now 900"),
        ({"tune": {"model.learning_rate": [1, 2]}}, "tune was not set"),
        ({"settings": {"evaluation.stride": 8}}, "evaluation.stride was not set .* add --rescore"),
    ],
)
def test_a_changed_setting_is_refused_by_name(tmp_path, changes, message):
    finish(load_study(write_study(tmp_path, codecs=[{"name": "mine", "repeat": False}]), tmp_path).runs[0], 2)
    with pytest.raises(FzError, match=message):
        check_unchanged(load_study(write_study(tmp_path, **changes), tmp_path))


def test_a_change_in_the_base_config_is_refused_too(tmp_path):
    path = write_study(tmp_path)
    finish(load_study(path, tmp_path).runs[0], 2)
    (tmp_path / "base.yaml").write_text("model: {dropout: 0.3}")
    with pytest.raises(FzError, match=r"model\.dropout was 0\.1 and is now 0\.3"):
        check_unchanged(load_study(path, tmp_path))


def test_seeds_codecs_and_hardware_may_change_and_a_run_that_never_trained_binds_nothing(tmp_path, capsys):
    path = write_study(tmp_path)
    finish(load_study(path, tmp_path).runs[0], 2)
    write_record(load_study(path, tmp_path, settings={"model.size": "medium"}).runs[1], "Out of memory.")
    changes = ["--seeds", "1", "9", "--codecs", "baseline,paper,hybrid", "--set", "data.num_workers=3"]
    assert main(["compare", "--config", path, "--run_dir", str(tmp_path), "--dry_run", *changes]) == 0
    states = [line.split(maxsplit=2)[2].strip() for line in capsys.readouterr().out.splitlines()[2:]]
    assert states == ["finished", "failed", *["not started"] * 4]


def test_a_record_from_a_newer_fz_is_refused(tmp_path):
    study = load_study(write_study(tmp_path), tmp_path)
    finish(study.runs[0], 2)
    study.runs[0].folder.with_suffix(".json").write_text('{"format_version": 99}')
    with pytest.raises(FzError, match="from a newer fz"):
        check_unchanged(study)
