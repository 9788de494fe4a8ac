"""Estimate what a run costs from a trial: a few real steps on a sample of its text, with a stop and a resume."""

import gc
import io
import math
import time
from contextlib import ExitStack, redirect_stderr
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer

from fz.data.datamodule import TextDataModule
from fz.data.mixture import corpora_of
from fz.data.settings import DataSettings
from fz.data.sources.listing import list_files
from fz.data.sources.source import DEFAULT_HUB_MAX_CHARS, PYTHON_STDLIB, Source, checked_entries
from fz.data.staged.corpus import Corpus
from fz.data.staged.staging import is_staged
from fz.data.summary import chars_in_a_pass
from fz.errors import FzError
from fz.eval.settings import FinalEvaluationSettings
from fz.models.micro_batch import counting_saved
from fz.models.sharding import whole
from fz.runtime import ranks
from fz.runtime.devices import memory_for_each, peak_memory_mb
from fz.runtime.run_files import RunFiles
from fz.runtime.signals import Stopped
from fz.runtime.terminal import note
from fz.train.fit import complete_run
from fz.train.settings import BudgetSettings, CheckpointSettings, RunSettings
from fz.train.step_cost import Measurements, RunCost, StepShape, flops_per_second, forecast

STEPS = 5  # the first of each of the two jobs warms up, and is not timed
SAMPLE_CHARS = 2_000_000
_MEMORY_SHARE = 0.25  # the most that the weights of a trial take, with their gradients and optimizer
_FILL_ANY_CAP = ("fineweb-edu", "github-code-python")


def estimate_run(
    settings: RunSettings, sample: "TextSample", folder: Path, device: torch.device, precision: str, step_seconds: float
) -> RunCost:
    """Run a trial in `folder`, whose step is cut to about `step_seconds`, and scale it up. Every process calls this."""
    full = StepShape.of(settings, ranks.world_size(), device)
    slowest = min(ranks.gather(flops_per_second(device, precision)))
    memory = _MEMORY_SHARE * min(ranks.gather(memory_for_each(device, ranks.world_size())))
    tried = full.within(step_seconds * slowest, may_drop_layers=not settings.init_from, memory=memory)
    measured = run_trial(tried.applied_to(replace(settings, data=sample.settings), ranks.world_size()), folder)
    tried = replace(tried, vocab_size=measured.vocab_size)
    if sample.is_whole or settings.data.tokenizer or settings.init_from:  # else a sample may give too few tokens
        full = replace(full, vocab_size=measured.vocab_size)
    if settings.init_from:  # only the model knows them
        full, tried = (replace(shape, **measured.dimensions) for shape in (full, tried))  # type: ignore[arg-type]
    forecasts = ranks.gather(forecast(settings, full, tried, measured, sample.chars_in_a_pass))
    return replace(forecasts[0], memory_bytes=max((each.memory_bytes for each in forecasts), key=itemgetter("ddp")))


def run_trial(settings: RunSettings, folder: Path) -> Measurements:
    """Train, stop, resume and score in `folder`. Every process must call this."""
    probe = _Probe()
    settings = _shortened(settings, folder, probe)
    with redirect_stderr(io.StringIO()):  # a run's own notes would speak of a folder that is about to go
        try:
            complete_run(replace(settings, trainer=replace(settings.trainer, max_time="00:00:00:00")))
        except Stopped as stop:
            if stop.number:
                raise
        gc.collect()
        complete_run(settings)
    # From the first step to the second, the weights went through the checkpoint.
    if not all(ranks.gather(probe.checksums[1:2] == [probe.saved_checksum] and len(probe.checksums) == STEPS)):
        raise FzError(f"A run did not resume with the weights that it saved in {folder.parent}. Try another --run_dir.")
    if len(set(ranks.gather(probe.checksums[-1]))) > 1:
        raise FzError("The devices ended with different weights. Run with NCCL_DEBUG=INFO to see how they connect.")
    return Measurements(
        pass_seconds=median(probe.pass_seconds),
        optimizer_seconds=median(probe.optimizer_seconds),
        spent=probe.spent,
        vocab_size=probe.vocab_size,
        dimensions=probe.dimensions,
        peak_bytes=probe.peak_bytes,
        activation_bytes=sum(probe.saved.values()),
        checkpoint_bytes=ranks.on_first_rank(lambda: RunFiles(folder).last.stat().st_size),
    )


def _shortened(settings: RunSettings, folder: Path, probe: Callback) -> RunSettings:
    """Leave out what takes long, and what would write elsewhere: the user's loggers, callbacks and profiler."""
    others = {name: value for name, value in settings.trainer.others.items() if name != "profiler"}
    trainer = replace(settings.trainer, max_steps=STEPS, log_every_n_steps=STEPS, limit_val_batches=0, max_time=None)
    return replace(
        settings,
        run_dir=str(folder),
        data=replace(settings.data, max_validation_chars=4 * settings.data.context_length),
        model=replace(settings.model, compile=False),
        budget=BudgetSettings(),
        checkpoint=CheckpointSettings(),
        evaluation=FinalEvaluationSettings(prompts=0, retention=None),
        trainer=replace(trainer, callbacks=[probe], logger=False, others=others),
    )


class _Probe(Callback):
    def __init__(self) -> None:
        self.pass_seconds: list[float] = []
        self.optimizer_seconds: list[float] = []
        self.checksums: list[int] = []  # of the weights before each step
        self.saved_checksum = 0
        self.saved: dict[int, int] = {}  # what one forward pass keeps, apart from tables of the size of the weights
        self._hooks = ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._is_warm = False
        self.vocab_size = len(pl_module.model.get_input_embeddings().weight)
        config = pl_module.model.config.get_text_config()
        self.dimensions = {"layers": config.num_hidden_layers, "width": config.hidden_size}
        self._lap(pl_module)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._loading_seconds = self._lap(pl_module)
        self.checksums.append(_checksum(pl_module))
        if trainer.global_step == 0:
            self.saved = self._hooks.enter_context(counting_saved(lambda own: own.shape[:1] == (self.vocab_size,)))
        self._lap(pl_module)

    def on_before_backward(self, trainer: Trainer, pl_module: Any, loss: torch.Tensor) -> None:
        self._hooks.close()

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Any) -> None:
        seconds = self._loading_seconds + self._lap(pl_module)
        if self._is_warm:
            self.pass_seconds.append(seconds)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *arguments: Any, **options: Any) -> None:
        seconds = self._lap(pl_module)
        if self._is_warm:
            self.optimizer_seconds.append(seconds)
        if trainer.global_step == 1:
            self.saved_checksum = _checksum(pl_module)
        self.spent, self.peak_bytes = pl_module.meter.spent, 1e6 * peak_memory_mb(pl_module.device)
        self._is_warm = True

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._hooks.close()

    def _lap(self, module: Any) -> float:
        torch.get_device_module(module.device).synchronize()
        before, self._clock = getattr(self, "_clock", 0.0), time.perf_counter()
        return self._clock - before


def _checksum(module: torch.nn.Module) -> int:
    """Whole numbers add up to the same in any order, so on any device."""
    return sum(int(whole(own.detach()).view(torch.int32).sum(dtype=torch.int32)) for own in module.parameters())


class TextSample(NamedTuple):
    """The settings that read a sample, and the room that the whole source still needs in the cache.

    `cache_bytes` is only a limit where the size of the source is not known.
    """

    settings: DataSettings
    num_chars: int
    is_whole: bool
    cache_bytes: float
    is_size_known: bool
    chars_in_a_pass: float


def stage_sample(data: DataSettings, scratch: Path) -> TextSample:
    """Stage a sample in `scratch`. This refuses what a run would: a source that is missing, unreadable or too small."""
    wanted = max(SAMPLE_CHARS, 2 * data.global_batch_size * data.context_length)
    sources = [source for source, _ in data.sources()]
    caps = [_sample_settings(source, wanted) for source in sources]
    if any(caps):
        note(f"Reading a sample. A cap of {wanted:,} characters and a file_seed apply to this check only.")
    settings = replace(data, cache_dir=str(scratch))
    if isinstance(data.source, str):
        settings = replace(settings, **caps[0])
    else:
        entries = zip(checked_entries(data.source), caps, strict=True)
        settings = replace(settings, source=[entry | own for entry, own in entries])
    corpora = corpora_of(corpus := TextDataModule.of(settings).corpus)
    are_whole = [
        not corpus.is_capped or corpus.num_documents == source.max_documents or not own
        for source, corpus, own in zip(sources, corpora, caps, strict=True)
    ]
    sizes, are_known = zip(*map(_room_needed, sources, corpora, are_whole), strict=True)
    num_chars = sum(corpus.whole.num_chars for corpus in corpora)
    in_a_pass = chars_in_a_pass(corpus) if all(are_whole) else math.inf
    return TextSample(settings, num_chars, all(are_whole), sum(sizes), all(are_known), in_a_pass)


def _sample_settings(source: Source, num_chars: int) -> dict[str, Any]:
    """Return what cuts a source to a sample. The files are drawn at random, unless a tar archive fixes their order."""
    if (source.max_chars or math.inf) <= num_chars:
        return {}
    is_one_file = source.is_local() and len(list_files(source)) == 1
    return {"max_chars": num_chars} | ({} if is_one_file else {"file_seed": 1})


def _room_needed(source: Source, sample: Corpus, is_whole: bool) -> tuple[float, bool]:
    """Return the bytes that staging the source will add to the cache, and whether that is more than a limit."""
    if is_staged(source):
        return 0, True
    sample_bytes = sample.num_bytes
    if is_whole:
        return sample_bytes, True
    bytes_per_char, limits = sample_bytes / sample.whole.num_chars, []
    if source.max_chars:
        limits.append(source.max_chars * bytes_per_char)
    if source.max_documents:
        limits.append(source.max_documents * sample_bytes / sample.num_documents)
    is_on_disk = source.is_local() or source.source == PYTHON_STDLIB
    if is_on_disk:
        text_bytes = sum(len(document.encode()) for document in sample.documents())
        limits.append(sum(map(_text_bytes, list_files(source))) * sample_bytes / text_bytes)
    return min(limits, default=DEFAULT_HUB_MAX_CHARS * bytes_per_char), is_on_disk or source.source in _FILL_ANY_CAP


def _text_bytes(path: Path) -> float:
    """Text is commonly packed to about a third."""
    is_packed = path.suffix.lower() in (".gz", ".tgz", ".zst", ".zstd", ".xz", ".bz2", ".zip", ".parquet")
    return path.stat().st_size * (3 if is_packed else 1)
