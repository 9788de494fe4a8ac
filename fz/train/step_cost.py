"""What one process's step costs, a smaller step for a slow machine, and a whole run's cost from a few steps."""

import math
import time
from dataclasses import dataclass, replace
from typing import Self

import torch

from fz.models.micro_batch import default_micro_batch_size
from fz.models.schedule import Spent
from fz.models.settings import estimated_flops
from fz.runtime import ranks
from fz.train.settings import RunSettings

_SHORTEST_CONTEXT = 16
_HALF_DTYPES = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_GATHERED_COPIES = 4  # of the embeddings and two layers: weights and gradients, each also as it travels
_TIMED_SECONDS = 0.1
_LARGEST_MATRIX = 4096


@dataclass(frozen=True)
class StepShape:
    """The counts take a layer as 12 × width² weights. They size a trial and scale its figures, and no more."""

    layers: int
    width: int
    vocab_size: int
    context: int
    windows: int
    micro_windows: int
    has_muon: bool

    @classmethod
    def of(cls, settings: RunSettings, num_processes: int, device: torch.device) -> Self:
        """Return the shape that `settings` give each process."""
        data, (layers, width, _) = settings.data, settings.model.dimensions()
        windows = data.streams_per_process(num_processes)
        stated = data.micro_batch_size if isinstance(data.micro_batch_size, int) else None
        micro_windows = stated or default_micro_batch_size(windows, data.context_length, device)
        has_muon = settings.model.optimizer == "muon"
        return cls(layers, width, data.vocab_size, data.context_length, windows, micro_windows, has_muon)

    @property
    def weights(self) -> int:
        """The weights of the layers and the embeddings."""
        return 12 * self.layers * self.width**2 + self.vocab_size * self.width

    @property
    def tokens(self) -> int:
        """The tokens of a step."""
        return self.windows * self.context

    @property
    def pass_flops(self) -> int:
        """The operations of a step's forward and backward passes."""
        return self.tokens * estimated_flops(self.layers, self.width, [self.vocab_size], self.context)

    @property
    def optimizer_flops(self) -> int:
        """Those of the update. Muon multiplies each matrix 15 times; AdamW is bound by memory, and costs as if."""
        return 200 * self.weights + (300 * self.layers * self.width**3 if self.has_muon else 0)

    @property
    def activations(self) -> int:
        """What the tensors that wait for a backward pass grow with."""
        return self.layers * self.micro_windows * self.context

    def state_bytes(self, shards: int = 1) -> float:
        """Return what a process holds of the weights, the gradients and the optimizer, if `shards` share them out."""
        layer, table = 12 * self.width**2, self.vocab_size * self.width
        state = 4 * self.weights - self.has_muon * self.layers * layer
        gathered = _GATHERED_COPIES * (table + min(self.layers, 2) * layer) if shards > 1 else 0
        return 4 * (state / shards + gathered)

    def within(self, flops: float, *, may_drop_layers: bool, memory: float = math.inf) -> Self:
        """Return a shape whose step costs at most `flops`, if need be with fewer windows, layers and then tokens."""
        shape = self
        while shape.state_bytes() > memory and shape.layers > 1 and may_drop_layers:
            shape = replace(shape, layers=shape.layers // 2)
        while shape.pass_flops + shape.optimizer_flops > flops:
            if shape.windows > shape.micro_windows:
                shape = replace(shape, windows=shape.windows - shape.micro_windows)
            elif shape.windows > 1:
                shape = replace(shape, windows=shape.windows // 2, micro_windows=shape.windows // 2)
            elif shape.layers > 1 and may_drop_layers:
                shape = replace(shape, layers=shape.layers - 1)
            elif shape.context >= 2 * _SHORTEST_CONTEXT and shape.pass_flops > flops / 2:
                shape = replace(shape, context=shape.context // 2)
            else:
                break
        return shape

    def applied_to(self, settings: RunSettings, num_processes: int) -> RunSettings:
        """Return `settings` with this shape."""
        batches = {"global_batch_size": self.windows * num_processes, "micro_batch_size": self.micro_windows}
        data = replace(settings.data, context_length=self.context, **batches)  # type: ignore[arg-type]
        return replace(settings, data=data, model=replace(settings.model, num_layers=self.layers))


def flops_per_second(device: torch.device, precision: str) -> float:
    """Return the device's rate on the first product of matrices that takes long enough to time."""
    side = 128
    while True:
        matrix = torch.ones(side, side, device=device, dtype=_HALF_DTYPES.get(precision, torch.float32))
        seconds = min(_seconds_to_square(matrix) for _ in range(2))
        if seconds > _TIMED_SECONDS or side == _LARGEST_MATRIX:
            return 2 * side**3 / seconds
        side *= 2


def _seconds_to_square(matrix: torch.Tensor) -> float:
    started = time.perf_counter()
    float((matrix @ matrix)[0, 0])  # reading it waits for the device
    return time.perf_counter() - started


@dataclass(frozen=True)
class Measurements:
    """A trial as one process saw it. The seconds are the medians of a step's two parts."""

    pass_seconds: float
    optimizer_seconds: float
    spent: Spent
    vocab_size: int
    dimensions: dict[str, int]  # the model's `layers` and `width`
    peak_bytes: float
    activation_bytes: int
    checkpoint_bytes: int


@dataclass(frozen=True)
class RunCost:
    """What a run will take. The memory is that of one process, by strategy."""

    step_seconds: float
    steps: float
    memory_bytes: dict[str, float]
    checkpoint_bytes: float
    token_seconds: float  # of the forward and backward passes
    chars_per_token: float
    state_bytes: float  # the part of the memory under DDP that FSDP shares out
    cuts: list[str]  # how the trial was smaller


def forecast(
    settings: RunSettings, full: StepShape, tried: StepShape, measured: Measurements, chars_in_a_pass: float = math.inf
) -> RunCost:
    """Return the cost of a run whose steps have the shape `full`, from a trial with the shape `tried`."""
    more_flops, more_weights = full.pass_flops / tried.pass_flops, full.weights / tried.weights
    step_seconds = measured.pass_seconds * more_flops
    step_seconds += measured.optimizer_seconds * full.optimizer_flops / tried.optimizer_flops

    spent = measured.spent
    chars = round(spent.chars_seen * full.tokens / tried.tokens)
    as_if_full = Spent(spent.steps, chars, seconds=spent.steps * step_seconds, flops=spent.flops * more_flops)

    shards = {"ddp": 1, "fsdp": ranks.world_size()}
    memory = measured.peak_bytes - tried.state_bytes(shards.get(settings.trainer.strategy, 1))
    memory += measured.activation_bytes * (full.activations / tried.activations - 1)

    # The last, the best, one that is being written, and its scratch file.
    checkpoints = 3 + (settings.trainer.strategy == "fsdp") + (settings.checkpoint.keep or 0)
    evaluating = 4 * full.weights * (1 + 1 / ranks.world_size())  # each process then holds all weights
    units = {"windows": "windows a step", "layers": "layers", "context": "tokens a window"}
    sizes = {unit: (getattr(tried, name), getattr(full, name)) for name, unit in units.items()}
    return RunCost(
        step_seconds=step_seconds,
        steps=settings.limit(chars_in_a_pass).expected_steps(as_if_full),
        memory_bytes={name: memory + max(full.state_bytes(count), evaluating) for name, count in shards.items()},
        checkpoint_bytes=checkpoints * measured.checkpoint_bytes * more_weights,
        token_seconds=measured.pass_seconds * more_flops / full.tokens,
        chars_per_token=spent.chars_seen / max(spent.tokens_seen, 1),
        state_bytes=full.state_bytes(),
        cuts=[f"{part:,} of {whole:,} {unit}" for unit, (part, whole) in sizes.items() if part != whole],
    )
