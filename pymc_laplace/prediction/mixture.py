"""The predictor as an equal mixture of normals: one for a fit, many for a posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Mixture:
    """Each array has a row for each component and a column for each point."""

    mean: Array
    variance: Array

    def moments(self) -> tuple[Array, Array]:
        return pooled(self.mean, self.variance)

    def above(self, x: Array | float, points: Array | slice = slice(None)) -> Array:
        """The probability of exceeding x."""
        sd = np.maximum(np.sqrt(self.variance[:, points]), 1e-300)
        return ndtr((self.mean[:, points] - x) / sd).mean(axis=0)

    def quantile(self, p: float) -> Array:
        if len(self.mean) == 1:
            return self.mean[0] + ndtri(p) * np.sqrt(self.variance[0])
        return invert(lambda x, points: 1 - self.above(x, points), p, *self.moments())


def pooled(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The law of total variance, over the first axis."""
    return mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)


def invert(
    cdf: Callable[[Array, Array], Array],
    p: float,
    mean: Array,
    variance: Array,
    whole: bool = False,
) -> Array:
    """The least x with cdf(x, points) >= p. Cantelli's inequality brackets it."""
    from scipy.optimize.elementwise import find_root  # here, so that a fit does not wait for it

    def excess(x: Array, points: Array) -> Array:
        # On the normal scale the function is nearly straight, so that interpolation is quick.
        reached = cdf(np.floor(x) if whole else x, points.astype(np.intp))
        gap = ndtri(np.clip(reached, 1e-15, 1 - 1e-15)) - ndtri(p)
        return np.where(gap == 0, 1e-300, gap) if whole else gap

    sd = np.sqrt(np.minimum(variance, 1e300))
    margin = 1e-12 * np.abs(mean) + 1e-200 + whole
    low = mean - 1.1 * sd * np.sqrt((1 - p) / p) - margin
    high = mean + 1.1 * sd * np.sqrt(p / (1 - p)) + margin
    tolerances = {"xatol": 0.4 if whole else 1e-200, "xrtol": 1e-10, "fatol": 0 if whole else 1e-9}
    x = find_root(excess, (low, high), args=(np.arange(len(mean)),), tolerances=tolerances).x
    return np.round(x) + 0.0 if whole else x
