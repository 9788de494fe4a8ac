"""The state that all of fz's metrics share: exact sums on the CPU, and the 95% intervals that follow."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from scipy.special import ndtri, stdtrit
from torchmetrics import Metric

from fz import ranks

_QUANTILE = 0.975


class Estimate(NamedTuple):
    """A figure with its 95% interval. One observation gives no interval."""

    value: float
    interval: tuple[float, float] | None

    def map(self, increasing: Callable[[float], float]) -> "Estimate":
        """Return the estimate of an increasing function of this figure."""
        interval = self.interval and (increasing(self.interval[0]), increasing(self.interval[1]))
        return Estimate(increasing(self.value), interval)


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
        return {key: estimate.value for key, estimate in self._estimates().items()} if self.count else {}

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Return each figure's 95% interval, over all processes."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self._to_sync):
            estimates = self._estimates() if self.count else {}
        return {key: estimate.interval for key, estimate in estimates.items() if estimate.interval}

    @abstractmethod
    def _estimates(self) -> dict[str, Estimate]: ...

    def _add(self, observations: Sequence[Sequence[float]]) -> None:
        rows = torch.tensor(observations, dtype=torch.float64).reshape(-1, len(self.sums))
        self.count = self.count + len(rows)
        self.sums = self.sums + rows.sum(0)
        self.products = self.products + rows.T @ rows

    def _percentage(self) -> Estimate:
        """The share of ones, with Wilson's interval."""
        count, z = int(self.count), float(ndtri(_QUANTILE))
        share = float(self.sums[0]) / count
        centre = (count * share + z * z / 2) / (count + z * z)
        reach = z * math.sqrt(count * share * (1 - share) + z * z / 4) / (count + z * z)
        interval = min(max(centre - reach, 0.0), share), max(min(centre + reach, 1.0), share)
        return Estimate(share, interval).map(lambda value: 100 * value)

    def _mean(self, column: int = 0, ceiling: float = math.inf) -> Estimate:
        """The mean of a column, with Student's interval."""
        total = float(self.sums[column])
        mean = total / int(self.count)
        return self._around(mean, float(self.products[column, column]) - mean * total, int(self.count), ceiling)

    def _ratio(self, top: int, bottom: int) -> Estimate:
        """The ratio of two columns' sums, with the delta method's interval."""
        ratio, p = float(self.sums[top] / self.sums[bottom]), self.products.tolist()
        residuals = p[top][top] - 2 * ratio * p[top][bottom] + ratio * ratio * p[bottom][bottom]
        return self._around(ratio, residuals, float(self.sums[bottom]), math.inf)

    def _around(self, value: float, squared_residuals: float, weight: float, ceiling: float) -> Estimate:
        count = int(self.count)
        if count < 2:
            return Estimate(value, None)
        error = math.sqrt(max(squared_residuals, 0.0) * count / (count - 1)) / weight
        reach = float(stdtrit(count - 1, _QUANTILE)) * error
        return Estimate(value, (max(value - reach, 0.0), min(value + reach, ceiling)))

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        return self


def _gather(tensor: torch.Tensor, group: Any = None) -> list[torch.Tensor]:
    return ranks.gather(tensor)
