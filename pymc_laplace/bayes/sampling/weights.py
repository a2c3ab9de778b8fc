"""What the importance weights of a proposal's points say about it and about the posterior."""

from functools import cached_property

import numpy as np

from pymc_laplace.core.methods.ela import pareto_shape, tail_size
from pymc_laplace.core.methods.importance import log_sum
from pymc_laplace.core.types import Array


class Weights:
    def __init__(self, logs: Array) -> None:
        self.logs, self.count = logs, len(logs)
        self.log_mean = float(log_sum(logs) - np.log(self.count))
        self.relative = np.exp(logs - self.log_mean)  # their mean is one

    @property
    def error(self) -> float:
        """The standard error of `log_mean`."""
        return float(self.relative.std(ddof=1) / np.sqrt(self.count))

    def truncated(self) -> Array:
        """Shares with no weight above the root of their number (Ionides 2008), for fitting."""
        capped = np.minimum(self.relative, np.sqrt(self.count))
        while capped.sum() ** 2 < 30 * (capped @ capped) and capped[capped > 0].min() < 0.5:
            capped = np.sqrt(capped / capped.max())  # too few would count, so they are tempered
        return capped / capped.sum()

    @cached_property
    def pareto_k(self) -> float:
        """The shape of their upper tail. Above 0.7, their mean cannot be trusted."""
        tail = np.sort(self.logs)[-tail_size(self.count) :]
        return pareto_shape(tail) if np.isfinite(tail[-2]) else np.inf

    def autocorrelation_time(self, points: Array) -> float:
        """How many steps of the chain are worth one independent draw, for the worst entry.

        The chain leaves a point of weight w with the probability a = E min(1, w' / w). It stays
        for a geometric time, so that the point adds 2 / a - 1 times its share of the variance.
        """
        order = np.argsort(self.relative)[(self.relative < 1e-100).sum() :]
        w, points = self.relative[order], points[order]
        leaving = np.maximum((np.cumsum(w) - w) / w + np.arange(len(w))[::-1], 0.5) / self.count
        squares = (points - w @ points / self.count) ** 2
        shares = w[:, None] * np.column_stack([np.ones(len(w)), squares + 1e-300])
        return float(((2 / leaving - 1) @ shares / shares.sum(axis=0)).max())

    @property
    def heavy(self) -> bool:
        """A tail of any shape does no harm while the largest weight is small."""
        return self.pareto_k > 0.7 and self.relative.max() > 0.01 * self.count
