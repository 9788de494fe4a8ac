"""The state that all of fz's metrics share: exact sums on the CPU, and the 95% intervals that follow."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.special import stdtrit
from torchmetrics import Metric

from fz.eval.results import Evaluation
from fz.runtime import ranks

_CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A figure with its 95% interval. One observation gives no interval."""

    value: float
    interval: tuple[float, float] | None

    def map(self, increasing: Callable[[float], float]) -> "Estimate":
        """Return the estimate of an increasing function of this figure."""
        interval = self.interval and (increasing(self.interval[0]), increasing(self.interval[1]))
        return Estimate(increasing(self.value), interval)


class Moments(NamedTuple):
    """What an estimate needs of independent observations: their number, their sums and the sums of their products."""

    size: int
    sums: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, observations: np.ndarray) -> Self:
        """Return the moments of a matrix with an observation in each row."""
        return cls(len(observations), observations.sum(0), observations.T @ observations)

    def joined(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of observations."""
        return Moments(self.size + other.size, self.sums + other.sums, self.products + other.products)

    def percentage(self, column: int = 0) -> Estimate:
        """Return the share of ones in a column, with Wilson's interval."""
        from scipy.stats import binomtest  # slow to import, and a run that generates nothing never needs it

        ones = round(self.sums[column])
        low, high = binomtest(ones, self.size).proportion_ci(_CONFIDENCE, method="wilson")
        return Estimate(ones / self.size, (float(low), float(high))).map(lambda share: 100 * share)

    def mean(self, column: int = 0, floor: float = 0.0, ceiling: float = math.inf) -> Estimate:
        """Return the mean of a column, with Student's interval."""
        total = float(self.sums[column])
        mean = total / self.size
        return self._around(mean, float(self.products[column, column]) - mean * total, self.size, floor, ceiling)

    def ratio(self, top: int, bottom: int) -> Estimate:
        """Return the ratio of two columns' sums, with the delta method's interval."""
        if not self.sums[bottom]:
            return Estimate(math.nan, None)
        ratio, p = float(self.sums[top] / self.sums[bottom]), self.products.tolist()
        residuals = p[top][top] - 2 * ratio * p[top][bottom] + ratio * ratio * p[bottom][bottom]
        return self._around(ratio, residuals, float(self.sums[bottom]), 0.0, math.inf)

    def _around(self, value: float, squared_residuals: float, weight: float, floor: float, ceiling: float) -> Estimate:
        if self.size < 2:
            return Estimate(value, None)
        error = math.sqrt(max(squared_residuals, 0.0) * self.size / (self.size - 1)) / weight
        half_width = student_quantile(self.size) * error
        return Estimate(value, (max(value - half_width, floor), min(value + half_width, ceiling)))


def student_quantile(num_draws: int) -> float:
    """Return how many standard errors a 95% interval reaches to each side."""
    return float(stdtrit(num_draws - 1, (1 + _CONFIDENCE) / 2))


class SumMetric(Metric):
    """Adds up observations of a few numbers each, and their products.

    The state stays on the CPU whatever device its module moves to, because Apple's MPS has no float64.
    """

    full_state_update = False
    count: torch.Tensor
    sums: torch.Tensor
    products: torch.Tensor

    def __init__(self, width: int = 1, **options: Any) -> None:
        options.setdefault("dist_sync_fn", _gather)
        super().__init__(**options)
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")
        self.add_state("sums", torch.zeros(width, dtype=torch.float64), "sum")
        self.add_state("products", torch.zeros(width, width, dtype=torch.float64), "sum")

    def compute(self) -> dict[str, float]:
        """Return each figure by its key, over all processes; nothing if there was no observation."""
        moments = self._moments()
        return {key: estimate.value for key, estimate in self._estimates(moments).items()} if moments.size else {}

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Return each figure's 95% interval, over all processes."""
        with self._synced():
            moments = self._moments()
        estimates = self._estimates(moments) if moments.size else {}
        return {key: estimate.interval for key, estimate in estimates.items() if estimate.interval}

    def evaluation(self) -> Evaluation:
        """Return the figures with their intervals."""
        return Evaluation(self.compute(), self.intervals())

    @abstractmethod
    def _estimates(self, moments: Moments) -> dict[str, Estimate]: ...

    def _moments(self) -> Moments:
        return Moments(int(self.count), self.sums.numpy(), self.products.numpy())

    def _synced(self) -> AbstractContextManager[Any]:
        return self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute)

    def _add(self, observations: Sequence[Sequence[float]]) -> None:
        rows = torch.tensor(observations, dtype=torch.float64).reshape(-1, len(self.sums))
        self.count = self.count + len(rows)
        self.sums = self.sums + rows.sum(0)
        self.products = self.products + rows.T @ rows

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        return self


def _gather(tensor: torch.Tensor, group: Any = None) -> list[torch.Tensor]:
    return ranks.gather(tensor)
