"""The state that all of fz's metrics share: exact sums on the CPU, and the 95% intervals that follow."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torchmetrics import Metric

from fz.eval.results import Evaluation
from fz.runtime import ranks

_CONFIDENCE = 0.95
_NORMAL_QUANTILE = float(ndtri((1 + _CONFIDENCE) / 2))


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
        return _wilson(float(self.sums[column]) / self.size, self.size)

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


def ratio_error(tops: np.ndarray, bottoms: np.ndarray) -> tuple[float, float] | None:
    """Return the standard error of the ratio of two sums over clusters, and its degrees of freedom. One gives none.

    It is the jackknife's: each cluster is left out in turn. Where a few clusters hold most of `bottoms` they count as
    few, by Kish's effective number.
    """
    if np.count_nonzero(bottoms) < 2:
        return None
    ratios = (tops.sum() - tops) / (bottoms.sum() - bottoms)
    effective_count = bottoms.sum() ** 2 / np.square(bottoms).sum()
    return math.sqrt((len(ratios) - 1) * ratios.var()), max(float(effective_count) - 1, 1.0)


def clustered_error(values: np.ndarray, clusters: np.ndarray) -> tuple[float, float] | None:
    """Return `ratio_error` for the mean of `values`."""
    which = np.unique(clusters, return_inverse=True)[1]
    return ratio_error(np.bincount(which, values), np.bincount(which))


def clustered_estimate(values: np.ndarray, clusters: np.ndarray, *, is_share: bool) -> Estimate:
    """Return the mean of `values`. A share has Wilson's interval, for the effective number of items."""
    mean, spread, num_clusters = float(values.mean()), clustered_error(values, clusters), len(np.unique(clusters))
    if is_share and (spread is None or num_clusters == len(values) or mean in (0, 1)):
        return _wilson(mean, num_clusters)
    if spread is None:
        return Estimate(mean, None)
    half_width = student_quantile(spread[1] + 1) * spread[0]
    if is_share:
        return _wilson(mean, min(mean * (1 - mean) * (_NORMAL_QUANTILE / max(half_width, 1e-12)) ** 2, len(values)))
    return Estimate(mean, (max(mean - half_width, 0.0 if values.min() >= 0 else -math.inf), mean + half_width))


def _wilson(share: float, count: float) -> Estimate:
    pull = _NORMAL_QUANTILE**2 / count
    centre, reach = share + pull / 2, math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = min((centre - reach) / (1 + pull), share), max((centre + reach) / (1 + pull), share)
    return Estimate(100 * share, (100 * max(low, 0.0), 100 * min(high, 1.0)))


def student_quantile(num_draws: float) -> float:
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
