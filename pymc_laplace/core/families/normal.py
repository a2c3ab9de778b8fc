"""Normal responses with the identity link."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.families.base import Density, Family, Scipy, parameter
from pymc_laplace.core.types import Array


class NormalDensity(Density):
    def __init__(self, y: Array, sigma: Array) -> None:
        self.y, self.sigma = y, sigma
        self.constant = np.broadcast_to(-np.log(sigma) - np.log(2 * np.pi) / 2, np.shape(y))

    def derivatives(self, f: Array, order: int) -> list[Array]:
        r = self.y - f
        d1, zero = r / self.sigma**2, np.zeros_like(r)
        return [-r * d1 / 2, d1, zero - self.sigma**-2.0, zero, zero, zero][: order + 1]

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        out = [-2 * d / self.sigma for d in self.derivatives(f, order)]
        return [[out[0] - 1 / self.sigma, *out[1:]]]


@dataclass(frozen=True)
class NormalFamily(Family):
    sigma: Array = parameter("sd")
    name = "Normal"
    gaussian = True

    def density(self, y: Array) -> Density:
        return NormalDensity(y, self.sigma)

    def variance(self, f: Array) -> Array:
        return np.zeros_like(f) + self.sigma**2

    def distribution(self, f: Array) -> Scipy:
        return Scipy("norm", f, self.sigma)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance
