"""Where the second-order expansion is trusted.

It is a series in c, the variance of a predictor under the Gaussian approximation. For one binary
or zero-count row it overshoots the true correction twofold near c = 5, so that it is no better
than the first order, and then it grows without bound. So each cell's d3 is multiplied by a
weight w(c), and its d4 by w(c)^2, which fades smoothly from 1 at TRUSTED to 0 at DISCARDED.

Where the predictor has the responses' unit, c says nothing by itself. And a likelihood that is not
log-concave can cancel the prior's curvature, which is a pole of the series at any scale. So such
cells also fade with their skewness and kurtosis.
"""

from typing import Any

import numpy as np

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.types import Array

TRUSTED, DISCARDED = 5.0, 12.0
SKEWED, TOO_SKEWED = 4.0, 10.0  # within TRUSTED, a concave link never reaches the first


def _fade(x: Array, first: float, last: float) -> tuple[Array, Array]:
    """A weight that falls smoothly from 1 to 0, and its slope."""
    u = np.clip((x - first) / (last - first), 0, 1)
    return 1 - u**3 * (10 - 15 * u + 6 * u * u), -30 * (u * (1 - u)) ** 2 / (last - first)


class Faded:
    """The weighted derivatives t3 and t4."""

    def __init__(self, family: Family, d3: Array, d4: Array, c: Array) -> None:
        self.d3, self.d4, self.c = d3, d4, c
        self.width = c * (not family.has_scale)
        self.shape = (d3**2 * c**3 / 2.4 + (d4 * c**2 / 4) ** 2) * (not family.log_concave)
        a, a_slope = _fade(self.width, TRUSTED, DISCARDED)
        b, b_slope = _fade(self.shape, SKEWED, TOO_SKEWED)
        self.w, self.slopes = a * b, (a_slope * b, a * b_slope)
        self.t3, self.t4 = self.w * d3, self.w**2 * d4

    @property
    def error_estimate(self) -> float:
        """The size of the terms beyond the trusted range, had each of those cells stood alone."""
        beyond = (self.width > TRUSTED) | (self.shape > SKEWED / 2)
        return float(_sizes(self.d3[beyond], self.d4[beyond], self.c[beyond]).sum())

    @property
    def discarded(self) -> Array:
        return (self.width > DISCARDED) | (self.shape > TOO_SKEWED)

    def pullback(self, t3_bar: Array, t4_bar: Array) -> tuple[Array, Array, Array]:
        """The adjoints of d3, d4 and c."""
        d3, d4, c = self.d3, self.d4, self.c
        w_bar = t3_bar * d3 + 2 * self.w * t4_bar * d4
        c_bar, shape_bar = (slope * w_bar for slope in self.slopes)
        return (
            self.w * t3_bar + shape_bar * d3 * c**3 / 1.2,
            self.w**2 * t4_bar + shape_bar * d4 * c**4 / 8,
            c_bar + shape_bar * (d3**2 * c**2 / 0.8 + d4**2 * c**3 / 4),
        )


def _sizes(d3: Array, d4: Array, c: Array) -> Array:
    return np.abs(d4) * c**2 / 8 + 5 * d3**2 * c**3 / 24


def term_sizes(mode: Gaussian[Any]) -> Array:
    """Of each cell's second-order terms, had it stood alone."""
    *_, d3, d4 = mode.likelihood.cells(mode.g, 4)
    return _sizes(d3, d4, mode.factor.variance)


def accuracy_warning(error_estimate: float) -> Finding | None:
    if error_estimate <= 0.5:
        return None
    return Finding(
        "approximation",
        "The second-order expansion cannot be trusted here: the data leave some effects with a "
        f"variance above {TRUSTED:g} on the link scale, or far from normal, and its terms for "
        "those are faded out.",
        "Use method='auto' or method='ep'.",
    )
