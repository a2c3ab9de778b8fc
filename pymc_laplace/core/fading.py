"""Where the second-order expansion is trusted.

It is a series in c, the variance of a predictor under the Gaussian approximation. For one binary
or zero-count row it overshoots the true correction twofold near c = 5, so that it is no better
than the first order, and then it grows without bound. So each cell's d3 is multiplied by a
weight w(c), and its d4 by w(c)^2, which fades smoothly from 1 at TRUSTED to 0 at DISCARDED.
"""

from typing import Any

import numpy as np

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.types import Array

TRUSTED, DISCARDED = 5.0, 12.0


class Faded:
    """The weighted derivatives t3 and t4."""

    def __init__(self, d3: Array, d4: Array, c: Array) -> None:
        u = np.clip((c - TRUSTED) / (DISCARDED - TRUSTED), 0, 1)
        self.w = 1 - u**3 * (10 - 15 * u + 6 * u * u)
        self.slope = -30 * (u * (1 - u)) ** 2 / (DISCARDED - TRUSTED)
        self.d3, self.d4, self.t3, self.t4 = d3, d4, self.w * d3, self.w**2 * d4
        # The size of the terms beyond the trusted range, had each of those cells stood alone
        beyond = c > TRUSTED
        self.error_estimate = float(_sizes(d3[beyond], d4[beyond], c[beyond]).sum())

    def pullback(self, t3_bar: Array, t4_bar: Array) -> tuple[Array, Array, Array]:
        """The adjoints of d3, d4 and c."""
        w_bar = t3_bar * self.d3 + 2 * self.w * t4_bar * self.d4
        return self.w * t3_bar, self.w**2 * t4_bar, self.slope * w_bar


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
        f"variance above {TRUSTED:g} on the link scale, and its terms for those are faded out.",
        "Use method='auto' or method='ep'.",
    )
