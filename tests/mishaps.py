"""Things that go wrong at a chosen step, as callbacks that `--trainer.callbacks` can name."""

import json
import os
import resource
import signal

import psutil
from lightning.pytorch import Callback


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


class Divergence(_AtStep):
    def strike(self, module):
        module.model.transformer.ln_f.weight.data[0] = float("nan")


class FullDisk(_AtStep):
    def strike(self, module):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
