import pytest
from study.made_up_runs import finish, write_study

from fz.cli import main
from fz.codec import Codec
from fz.errors import FzError
from fz.study.plan.definition import load_study
from fz.study.plan.preflight import check_settings
from fz.study.plan.study import StudyBudget
from fz.study.running.records import check_unchanged, write_record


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


@pytest.mark.parametrize(("name", "count"), [("smoke", 4), ("laptop", 12), ("ablation", 15), ("paper", 20)])
def test_shipped_studies_are_valid(name, count):
    runs = load_study(name).runs
    check_settings(runs)
    assert len(runs) == count


def test_a_codec_that_the_file_names_can_be_chosen():
    study = load_study("ablation", codecs=["repeat-only", "hybrid"])
    assert study.codecs == {"repeat-only": Codec(capitalize=False, serialize=False), "hybrid": Codec.preset("hybrid")}


def test_settings_apply_from_study_to_source_to_command_line(tmp_path):
    source = {"source": "a.txt", "settings": {"model.width": 2, "model.num_heads": 2}}
    path = write_study(tmp_path, sources=[source], settings={"model": {"dropout": 0, "width": 1}})
    overrides = load_study(path, settings={"model.num_heads": 3}, budget=StudyBudget("steps", 9)).runs[0].overrides
    assert [overrides[f"model.{name}"] for name in ("dropout", "width", "num_heads")] == [0, 2, 3]
    assert (overrides["trainer.max_steps"], overrides["budget.chars"]) == (9, None)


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
        ({"codecs": [{"name": "mine", "repeat": True}]}, "codec flag repeat was False and is now True"),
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
    write_record(load_study(path, tmp_path, settings={"model.size": "typo"}).runs[1], "No such size.")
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
