"""Coefficients with a bound, such as a positive slope or one with a uniform prior.

`eta` is then about linear in u = exp(z) or u = expit(z), and flat in z where z is far out.
"""

import numpy as np
from scipy.special import expit, log_expit

from pymc_laplace.core.types import Array
from pymc_laplace.model.examination import FixedParts


class Bounds:
    """`lower` and `upper` mark the entries of z in which `eta` levels off at either end."""

    def __init__(self, fixed: FixedParts) -> None:
        self.lower, self.upper = fixed.levels_off(-1), fixed.levels_off(1)
        self.any = self.lower | self.upper

    def rates(self, z: Array) -> tuple[Array, Array]:
        """The share of the way to the lower and to the upper bound that du covers for dz = 1."""
        both = self.lower & self.upper
        return np.where(both, expit(-z), self.lower), np.where(both, expit(z), self.upper)

    def stepped(self, z: Array, step: Array) -> Array:
        """z after a step that is straight in u. To first order it is z + step."""
        down, up = self.rates(z)
        return z + np.where(self.any, np.log1p(down * step) - np.log1p(-up * step), step)

    def reach(self, z: Array, precision: Array) -> tuple[Array, Array]:
        """The least and the greatest step that stay half a standard error inside the bounds."""
        with np.errstate(divide="ignore"):
            down, up = (np.maximum(1 / r - 0.5 / precision, 0.01 / r) for r in self.rates(z))
        return -down, up

    def linear(self, z: Array, which: Array) -> tuple[Array, Array]:
        """u and du / dz for these entries."""
        lower, upper, z = self.lower[which], self.upper[which], z[which]
        slope = np.exp(
            np.where(lower & upper, log_expit(z) + log_expit(-z), np.where(lower, z, -z))
        )
        return np.where(lower & upper, expit(z), np.where(lower, slope, -slope)), slope
