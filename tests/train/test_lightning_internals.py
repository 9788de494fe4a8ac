"""These fail when Lightning changes what `fz/train/lightning_internals.py` rests on."""

import ast
import signal
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.demos.boring_classes import BoringModel

import fz
from fz.train.lightning_internals import leave_signals_alone, mark_step_complete

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


class Watcher(L.Callback):
    def __init__(self, path=None):
        self.path, self.batches, self.validations = path, [], 0

    def on_train_batch_start(self, trainer, module, batch, index):
        self.handler = signal.getsignal(signal.SIGTERM)
        self.batches.append(index)

    def on_validation_end(self, trainer, module):
        self.validations += 1
        if self.path and trainer.global_step == 2:
            trainer.save_checkpoint(self.path)


def trainer_with(watcher):
    schedule = {"max_steps": 4, "val_check_interval": 2, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0}
    return L.Trainer(accelerator="cpu", callbacks=[watcher], limit_val_batches=2, **schedule, **QUIET)


@pytest.mark.parametrize("left_alone", [False, True])
def test_lightning_takes_sigterm_unless_it_is_kept_from_it(left_alone):
    watcher = Watcher()
    trainer = trainer_with(watcher)
    if left_alone:
        leave_signals_alone(trainer)
    trainer.fit(BoringModel())
    assert (watcher.handler == signal.getsignal(signal.SIGTERM)) == left_alone


def test_a_save_within_validation_resumes_at_the_next_step(tmp_path):
    path, resumed = tmp_path / "saved.ckpt", Watcher()
    trainer_with(Watcher(path)).fit(BoringModel())
    checkpoint = torch.load(path, weights_only=True)
    mark_step_complete(checkpoint)
    torch.save(checkpoint, path)
    trainer_with(resumed).fit(BoringModel(), ckpt_path=path)
    assert (resumed.batches, resumed.validations) == ([2, 3], 1)


def test_private_names_of_libraries_are_used_in_two_files_only():
    own = {"_replace", "_fields", "_asdict", "_make", "_exit"}  # public in spite of their underscore
    own |= {f"_foreach_{name}_" for name in ("lerp", "mul", "sub")}  # which torch documents
    own |= {"_base", "_init_weights"}  # the tests of a window's memory and of the first weights fail if these change
    own |= {"_shutdown_workers"}  # as does the test that the workers end with the loader
    trees = {path: ast.parse(path.read_text()) for path in Path(fz.__file__).parent.rglob("*.py")}
    for node in (node for tree in trees.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            own.add(node.attr)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
    users = {
        path.name
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1:2] != "_" and node.attr not in own
        if "export" not in path.parts  # a tokenizer of transformers is written by overriding such names
    }
    assert users == {"lightning_internals.py", "cpu_kernels.py"}
