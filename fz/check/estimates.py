"""Scale what a trial measured up to the whole run."""

from dataclasses import dataclass

from fz.check.step_shape import StepShape
from fz.check.trial import Measurements
from fz.models.schedule import Spent
from fz.train.settings import RunSettings


@dataclass(frozen=True)
class RunCost:
    """What a run will take. The memory is that of one process."""

    step_seconds: float
    steps: float
    memory_bytes: float
    checkpoint_bytes: float


def forecast(settings: RunSettings, full: StepShape, tried: StepShape, measured: Measurements) -> RunCost:
    """Return the cost of a run whose steps have the shape `full`, from a trial with the shape `tried`."""
    more_flops, more_weights = full.pass_flops / tried.pass_flops, full.weights / tried.weights
    step_seconds = measured.pass_seconds * more_flops
    step_seconds += measured.optimizer_seconds * full.optimizer_flops / tried.optimizer_flops

    spent = measured.spent
    chars = round(spent.chars_seen * full.tokens / tried.tokens)
    as_if_full = Spent(spent.steps, chars, seconds=spent.steps * step_seconds, flops=spent.flops * more_flops)

    memory = measured.peak_bytes + measured.state_bytes * (more_weights - 1)
    memory += measured.activation_bytes * (full.activations / tried.activations - 1)

    checkpoints = 3 + (settings.checkpoint.keep or 0)  # the last, the best, and one that is being written
    return RunCost(
        step_seconds=step_seconds,
        steps=settings.limit.expected_steps(as_if_full),
        memory_bytes=memory,
        checkpoint_bytes=checkpoints * measured.checkpoint_bytes * more_weights,
    )
