"""Lightning's own callbacks and loggers, inside `fz fit`."""

import json
from importlib.util import find_spec

import pytest
from commands import checkpoint, fit_arguments, logged

NEVER_GOOD_ENOUGH = ["--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.patience=1"]
NEVER_GOOD_ENOUGH += ["--trainer.callbacks.min_delta=100"]


def test_an_early_stop_is_announced_evaluated_and_final(fz, corpus_file, tmp_path):
    arguments = [*fit_arguments(corpus_file, "run"), *NEVER_GOOD_ENOUGH, "--trainer.callbacks.monitor=val/token_loss"]
    assert "Stopped early at step 10. Monitored metric val/token_loss did not improve" in fz(*arguments).err
    path = tmp_path / "run" / "evaluation.json"
    evaluation = json.loads(path.read_text())
    assert (evaluation["training"]["stopped_early"], checkpoint(tmp_path / "run")["global_step"]) == (10, 10)
    assert logged(tmp_path / "run", "val/token_loss")[-1] == (10, pytest.approx(evaluation["token_loss"]))
    assert json.loads(fz("evaluate", "run", "--prompts=0", "--json").out)["training"]["stopped_early"] == 10
    path.unlink()  # as after a kill during the evaluation
    assert "only the evaluation is missing" in fz(*arguments).err
    assert json.loads(path.read_text())["training"] == evaluation["training"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--trainer.callbacks.monitor=val_loss"], "Did you mean val/token_loss? Choose from: train/loss, val/"),
        (["--trainer.callbacks.monitor=val/char_ppl", "--trainer.limit_val_batches=0"], "turns validation off"),
        (["--trainer.callbacks.monitor=val/char_ppl", "--trainer.callbacks.mode=up"], "check the arguments"),
    ],
)
def test_a_callback_that_cannot_work_is_refused_before_training(more, message, refused, corpus_file, tmp_path):
    assert message in refused(*fit_arguments(corpus_file, "run"), *NEVER_GOOD_ENOUGH, *more)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("logger", "package"), [("MLFlowLogger", "mlflow"), ("WandbLogger", "wandb")])
def test_a_logger_whose_package_is_missing_says_what_to_install(logger, package, refused, corpus_file, tmp_path):
    if find_spec(package):
        pytest.skip(f"{package} is installed")
    message = refused(*fit_arguments(corpus_file, "run", trainer__logger=logger))
    assert all(words in message for words in ("not installed", "pip install", package))
    assert not (tmp_path / "run").exists()


def test_stock_loggers_and_checkpoints_work_beside_the_runs_own(fz, corpus_file, tmp_path):
    parts = ["--trainer.logger=CSVLogger", "--trainer.logger.save_dir=logs", "--trainer.callbacks+=ModelCheckpoint"]
    parts += ["--trainer.callbacks.dirpath=mine", "--trainer.callbacks.monitor=val/bits_per_byte"]
    assert fz(*fit_arguments(corpus_file, "run"), *parts).status == 0
    expected = [pytest.approx(row) for row in logged(tmp_path / "run", "train/loss")]
    assert logged(tmp_path / "logs" / "lightning_logs" / "version_0", "train/loss") == expected
    [best] = (tmp_path / "mine").iterdir()
    assert fz("evaluate", best, "--prompts=0").status == 0
    assert "already finished" in fz("fit", "--config=run/config.yaml", "--run_dir=run").err
