"""Check a machine for a run, one topic after another. Every process of the job takes part."""

import os
import platform
import secrets
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import torch

from fz import __version__
from fz.errors import FzError
from fz.runtime import ranks
from fz.runtime.devices import (
    choose_precision,
    device_name,
    memory_for_each,
    precision_warning,
    training_on,
)
from fz.runtime.formatting import duration, size
from fz.runtime.launch import join_layout
from fz.runtime.locks import Lock
from fz.runtime.signals import StopSignals
from fz.train.identity import folder_of
from fz.train.settings import RunSettings
from fz.train.step_cost import RunCost
from fz.train.trial import STEPS, TextSample, estimate_run, stage_sample

_STEP_SECONDS = 3.0  # a step of the trial is cut to about this


class Destination(NamedTuple):
    """A folder that a run writes, which need not exist yet, and the setting that moves it."""

    name: str
    path: Path
    setting: str

    @property
    def existing(self) -> Path:
        """The folder, or the nearest thing above it that exists."""
        return next(place for place in (self.path, *self.path.absolute().parents) if os.path.lexists(place))


def check_machine(settings: RunSettings, report: Callable[[str, str], None]) -> None:
    """Give `report` each topic and its finding, in the first process. Raises FzError with all that would stop a run."""
    with StopSignals(), ExitStack() as cleanup:
        problems = _Check(settings, report, cleanup).run()
    if problems:
        raise FzError("\n".join(["This machine will not do.", *problems]))


class _Check:
    def __init__(self, settings: RunSettings, report: Callable[[str, str], None], cleanup: ExitStack) -> None:
        self._settings, self._report, self._cleanup = settings, report, cleanup
        self._cache = Destination("the cache", settings.data.cache_root(), "--data.cache_dir")
        self._run_folder = Destination("the run folder", folder_of(settings), "--run_dir")
        self._scratch: dict[Destination, Path] = {}
        self._problems: list[str] = []

    def run(self) -> list[str]:
        try:
            self._join()
        except FzError as error:  # until the processes have joined, none knows whether it is the first
            self._problems.append(str(error))
        self._say("Versions", versions())
        self._say("Devices", "FAILED" if self._problems else self._devices())
        for topic, destination in (("Cache", self._cache), ("Run folder", self._run_folder)):
            with self._failing_as(topic):
                self._say(topic, self._try_folder(destination))
        if not self._problems:
            with self._failing_as("Text"):
                sample = self._sample()
        if not self._problems:
            with self._failing_as("Trial"):
                expected = self._trial(sample)
        if not self._problems:
            self._time(expected)
            with self._failing_as("Memory"):
                self._memory(expected)
            with self._failing_as("Disk"):
                ranks.on_first_rank(lambda: self._disk(sample, expected))
        ranks.gather(None)  # no process removes the scratch folders while another reads them
        return self._problems

    def _say(self, topic: str, finding: str) -> None:
        if ranks.rank() == 0:
            self._report(topic, finding)

    @contextmanager
    def _failing_as(self, topic: str) -> Iterator[None]:
        try:
            yield
        except FzError as error:
            self._problems.append(str(error))
            self._say(topic, "FAILED")

    def _join(self) -> None:
        trainer = self._settings.trainer
        layout = join_layout(trainer.accelerator, trainer.devices, trainer.num_nodes, trainer.strategy)
        self._device, self._on_node = layout.strategy.root_device, layout.num_devices
        self._precision = choose_precision(trainer.precision, self._device.type, layout.device_ids)
        self._settings.data.streams_per_process(ranks.world_size())  # refuses a batch that cannot be shared out
        self._cleanup.enter_context(training_on(self._device.type))

    def _devices(self) -> str:
        names = ranks.gather(device_name(self._device))
        devices = ", ".join(f"{names.count(name)} × {name}" for name in dict.fromkeys(names))
        warning = precision_warning(self._settings.trainer.precision, self._device)
        return f"{devices}, {self._precision}" + (f"\n{warning}" if warning else "")

    def _try_folder(self, destination: Destination) -> str:
        scratch = self._scratch[destination] = self._cleanup.enter_context(scratch_in(destination))
        is_shared = try_locks(destination, scratch)
        if not is_shared and destination == self._run_folder:
            raise FzError(f"The nodes do not all see {destination.existing}. Give --run_dir a folder that they share.")
        finding = f"{destination.path}: writable, locks hold, {size(free_bytes(destination))} free"
        return finding if is_shared else f"{finding}\nWarning: the nodes do not share it, so each will stage a copy."

    def _sample(self) -> TextSample:
        sample = ranks.on_first_rank(lambda: stage_sample(self._settings.data, self._scratch[self._cache]))
        self._say("Text", f"read {'all' if sample.is_whole else 'a sample of'} {sample.num_chars:,} characters")
        return sample

    def _trial(self, sample: TextSample) -> RunCost:
        settings, folder = self._settings, self._scratch[self._run_folder] / "run"
        expected = estimate_run(settings, sample, folder, self._device, self._precision, _STEP_SECONDS)
        self._say("Trial", f"{STEPS} steps, saved, resumed and scored")
        if expected.cuts:
            self._say("", f"To be quick it took {', '.join(expected.cuts)}. The figures below are scaled up from that.")
        if settings.model.compile:
            self._say("", "It ran without model.compile, which takes minutes to start.")
            if not any(map(shutil.which, ("c++", "g++", "clang++"))):
                self._say("", "Warning: model.compile needs a C++ compiler, and none is on the PATH.")
        return expected

    def _time(self, expected: RunCost) -> None:
        steps = f"{expected.steps:,.0f} steps of {duration(expected.step_seconds)}"
        total = duration(expected.steps * expected.step_seconds)
        self._say("Time", f"about {total} for {steps}, without staging, validation, saving and evaluation")

    def _memory(self, expected: RunCost) -> None:
        strategy, other = ("fsdp", "ddp") if self._settings.trainer.strategy == "fsdp" else ("ddp", "fsdp")
        needed, available = expected.memory_bytes, min(ranks.gather(memory_for_each(self._device, self._on_node)))
        instead = f"{size(needed[other])} under {other}" * (ranks.world_size() > 1)
        if needed[strategy] > available:
            remedy = "Lower data.micro_batch_size, set model.gradient_checkpointing, or take a smaller model."
            if needed["fsdp"] <= available:
                remedy = f"Set trainer.strategy fsdp, under which each needs about {size(needed['fsdp'])}."
            elif expected.state_bytes > available / 2:
                remedy = (
                    f"Take a smaller model, or more devices with trainer.strategy fsdp, which shares out "
                    f"{size(expected.state_bytes)} of weights, gradients and optimizer among them."
                )
            raise FzError(
                f"Too little memory: each process needs about {size(needed[strategy])}, and has {size(available)}. "
                + remedy
            )
        finding = f"about {size(needed[strategy])} of {size(available)} for each process"
        self._say("Memory", finding + f" under {strategy}, and {instead}" * bool(instead))

    def _disk(self, sample: TextSample, expected: RunCost) -> None:
        shutil.rmtree(self._scratch[self._run_folder] / "run", ignore_errors=True)
        certain_bytes = sample.cache_bytes if sample.is_size_known else 0
        check_space({self._cache: certain_bytes, self._run_folder: expected.checkpoint_bytes})
        text = f"{'about' if sample.is_size_known else 'up to'} {size(sample.cache_bytes)} for the text"
        text = text if sample.cache_bytes else "the text is staged already"
        self._say("Disk", f"about {size(expected.checkpoint_bytes)} for checkpoints; {text}")
        if sample.cache_bytes > free_bytes(self._cache):
            self._say("", "Warning: the cache has less free than that. Set data.max_chars, or move the cache.")


def versions() -> str:
    """Return the versions that a report of a fault needs."""
    torch_name = f"torch {torch.__version__}" + (f" for CUDA {torch.version.cuda}" if torch.version.cuda else "")
    libraries = [f"{name} {version(name)}" for name in ("lightning", "transformers")]
    return ", ".join([f"fz {__version__}", f"Python {platform.python_version()}", torch_name, *libraries])


@contextmanager
def scratch_in(destination: Destination) -> Iterator[Path]:
    """Yield a path on the destination's file system, the same in every process, and remove what is put there."""
    scratch = ranks.on_first_rank(lambda: destination.existing.absolute() / f".fz-check-{secrets.token_hex(4)}")
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def try_locks(destination: Destination, scratch: Path) -> bool:
    """Refuse a place that cannot be written or locked, and return whether all processes share it."""
    first, second = (Lock(scratch / "lock", destination.name) for _ in range(2))
    try:
        ranks.on_first_rank(lambda: _take(first, destination))
        is_shared = all(ranks.gather(scratch.exists()))
        problem = ""
        try:
            if is_shared and _take(second, destination):
                problem = (
                    f"Locks do not hold in {destination.existing}, so two jobs could write the same files. "
                    f"Choose another place with {destination.setting}."
                )
        except FzError as error:
            problem = str(error)
        if problem := max(ranks.gather(problem)):
            raise FzError(problem)
    finally:
        second.release()
        first.release()
    return is_shared


def _take(lock: Lock, destination: Destination) -> bool:
    try:
        return lock.acquire(wait=False)
    except OSError as error:
        raise FzError(
            f"Cannot write {destination.name} {destination.path}: {error.strerror or error}. "
            f"Make it writable, or choose another place with {destination.setting}."
        ) from error


def free_bytes(destination: Destination) -> int:
    """Return the free space on the destination's file system. A quota may allow less."""
    return shutil.disk_usage(destination.existing).free


def check_space(needs: Mapping[Destination, float]) -> None:
    """Refuse if the bytes that go to one file system do not fit there together."""
    by_file_system = defaultdict(list)
    for destination, needed in needs.items():
        if needed:
            by_file_system[destination.existing.stat().st_dev].append(destination)
    for sharing in by_file_system.values():
        needed, free = sum(needs[destination] for destination in sharing), free_bytes(sharing[0])
        if needed > free:
            names = " and ".join(destination.name for destination in sharing)
            settings = " or ".join(destination.setting for destination in sharing)
            raise FzError(
                f"Too little disk space: about {size(needed)} will go to {names}, but {sharing[0].existing} has "
                f"{size(free)} free. Free some space, or choose another place with {settings}."
            )
