"""Things that go wrong at a chosen step, as callbacks that `--trainer.callbacks` can name."""

import json
import os
import resource
import signal
import time
import traceback
from pathlib import Path

import psutil
import torch
from lightning.pytorch import Callback
from torch.utils._python_dispatch import TorchDispatchMode

from fz.models import optimizers


def at_step(kind, step, **arguments):
    return json.dumps([{"class_path": f"mishaps.{kind.__name__}", "init_args": {"step": step, **arguments}}])


class _AtStep(Callback):
    def __init__(self, step: int, name: str = "", rank: int = 0):
        self.step, self.name, self.rank = step, name, rank

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step + 1 == self.step and trainer.global_rank == self.rank:
            self.strike(module)


class Signal(_AtStep):
    """Signals the process and its loader workers, as a terminal or a scheduler would."""

    def strike(self, module):
        workers = [p for p in psutil.Process().children() if p.cmdline() == psutil.Process().cmdline()]
        for process in [psutil.Process(), *(p for p in workers if p.environ() == psutil.Process().environ())]:
            os.kill(process.pid, getattr(signal, self.name))


class SignalInValidation(Signal):
    def on_train_batch_start(self, *arguments):
        pass

    def on_validation_start(self, trainer, module):
        self.strike(module)


class SignalAfterTheLastSave(SignalInValidation):
    def on_validation_start(self, *arguments):
        pass

    def on_train_end(self, trainer, module):
        self.strike(module)


class KilledOnce(_AtStep):
    def strike(self, module):
        if not os.path.exists(self.name):
            Path(self.name).touch()
            os.kill(os.getpid(), signal.SIGKILL)


class Stall(_AtStep):
    """Makes the file `name`, and goes on once that is deleted. Step 0 is before training."""

    def setup(self, trainer, module, stage):
        if self.step == 0 and trainer.global_rank == self.rank:
            self.strike(module)

    def strike(self, module):
        Path(self.name).touch()
        while os.path.exists(self.name):
            time.sleep(0.02)


class Divergence(_AtStep):
    def strike(self, module):
        module.model.transformer.ln_f.weight.data[0] = float("nan")


class FullDisk(_AtStep):
    def strike(self, module):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


class Witness(_AtStep):
    """Writes down who reads a tensor's value from one step's start to the next's, and what Muon orthogonalises."""

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step + 1 == self.step:
            self.readers, self.matrices, self.original = set(), [], optimizers.orthogonalized
            optimizers.orthogonalized = lambda stack: self.matrices.append(len(stack)) or self.original(stack)
            self.mode = _Reads(self.readers).__enter__()
        elif trainer.global_step == self.step:
            self.mode.__exit__(None, None, None)
            optimizers.orthogonalized = self.original
            seen = {"readers": sorted(self.readers), "matrices": sum(self.matrices)}
            Path(f"{self.name}-{trainer.global_rank}").write_text(json.dumps(seen))


class _Reads(TorchDispatchMode):
    def __init__(self, readers):
        super().__init__()
        self.readers = readers

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags):
            frames = traceback.extract_stack()[:-1]
            self.readers.add([frame.name for frame in frames if f"{os.sep}torch{os.sep}" not in frame.filename][-1])
        return operator(*arguments, **options or {})
