"""How far a run has come within its budget, and the learning rate that follows from that."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

_LONGEST_WARMUP_SHARE = 0.1


@dataclass
class Spent:
    """What training has used so far, over all processes."""

    steps: int = 0
    chars_seen: int = 0
    tokens_seen: int = 0
    seconds: float = 0.0
    flops: float = 0.0


class Budget(NamedTuple):
    """A limit on one field of `Spent`. Training ends sooner if it reaches `max_chars`."""

    unit: Literal["steps", "chars_seen", "seconds", "flops"]
    limit: float
    max_chars: float = math.inf

    def used(self, spent: Spent) -> float:
        """Return how much of the limit is used, in its unit."""
        return getattr(spent, self.unit)

    def is_exhausted(self, spent: Spent) -> bool:
        """Tell whether training is over."""
        return self.used(spent) >= self.limit or spent.chars_seen >= self.max_chars

    def expected_steps(self, spent: Spent) -> float:
        """Return how many steps the whole budget lasts at the pace so far."""
        if self.unit == "steps":
            return min(self.limit, spent.steps * self.max_chars / spent.chars_seen if spent.chars_seen else math.inf)
        return spent.steps * self.limit / self.used(spent) if self.used(spent) else math.inf


def warmup_length(total_steps: float, warmup_steps: int) -> float:
    """Return the steps of warm-up in a run of this length."""
    return min(warmup_steps, total_steps * _LONGEST_WARMUP_SHARE)


def learning_rate_factor(step: int, total_steps: float, warmup_steps: int, decay_share: float = 1.0) -> float:
    """Return the share of the peak rate for the step after `step` others: up in a line, level, then down to 0."""
    warmup = warmup_length(total_steps, warmup_steps)
    if step < warmup:
        return min((step + 1) / warmup, 1.0)
    if total_steps == math.inf:
        return 1.0
    decay_start = max(warmup, total_steps * (1 - decay_share))
    return min(max(1 - (step - decay_start) / (total_steps - decay_start), 0.0), 1.0)
