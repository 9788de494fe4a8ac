"""Count what training has spent over all processes, and read the budget of a stock `Trainer`."""

import time

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer

from fz import ranks
from fz.errors import FzError
from fz.models.schedule import Budget, Spent


class Meter:
    """Adds each step to `spent`. Every process must make the same calls.

    The host runs ahead of a GPU, so the seconds are right only after `wait_for`.
    """

    def __init__(self) -> None:
        self.spent = Spent()
        self.restart_clock()

    def restart_clock(self) -> None:
        """Leave the time since the last step out of the training time."""
        self._clock = time.perf_counter()

    def count_step(self, num_chars: int, num_tokens: int, flops_per_token: int) -> None:
        """Add one optimizer step, given this process's share of it."""
        chars, tokens, seconds = ranks.total([num_chars, num_tokens, self._lap()])
        self.spent.steps += 1
        self.spent.chars_seen += int(chars)
        self.spent.tokens_seen += int(tokens)
        self.spent.flops += float(tokens * flops_per_token)
        self.spent.seconds += seconds / ranks.world_size()

    def wait_for(self, device: torch.device) -> None:
        """Let the device finish the steps so far, and add the time that takes."""
        if device.type != "cpu":
            torch.get_device_module(device).synchronize()
            self.spent.seconds += ranks.total([self._lap()])[0] / ranks.world_size()

    def _lap(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        return self._clock - before


def budget_of(trainer: Trainer) -> Budget:
    """Return what the schedule spans under a stock `Trainer`."""
    step_limits: list[float] = [trainer.max_steps] if trainer.max_steps > 0 else []
    if trainer.max_epochs and trainer.max_epochs > 0 and trainer.num_training_batches < float("inf"):
        step_limits.append(trainer.max_epochs * trainer.num_training_batches)
    if step_limits:
        return Budget("steps", min(step_limits))
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, Timer) and (remaining := callback.time_remaining()) is not None:
            return Budget("seconds", remaining + callback.time_elapsed())
    raise FzError("The training batches never end, and the learning rate falls toward the end. Set max_steps.")
