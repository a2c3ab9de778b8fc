"""Normal responses with the identity link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_laplace.core.families.base import Density, Family, stats
from pymc_laplace.core.types import Array


class NormalDensity(Density):
    def __init__(self, y: Array, sigma: Array) -> None:
        self.y, self.sigma = y, sigma
        self.constant = np.broadcast_to(-np.log(sigma) - np.log(2 * np.pi) / 2, np.shape(y))

    def derivatives(self, f: Array, order: int) -> list[Array]:
        r = self.y - f
        d1, zero = r / self.sigma**2, np.zeros_like(r)
        return [-r * d1 / 2, d1, zero - self.sigma**-2.0, zero, zero, zero][: order + 1]

    def dispersion_derivatives(self, f: Array, order: int) -> list[Array]:
        out = [-2 * d / self.sigma for d in self.derivatives(f, order)]
        return [out[0] - 1 / self.sigma, *out[1:]]


@dataclass(frozen=True)
class Normal(Family):
    dispersion = "sigma"

    def check(self, y: Array, n: Array) -> None:
        """Every finite number is in the support."""

    def density(self, y: Array, n: Array, phi: Array) -> Density:
        return NormalDensity(y, phi)

    def initial(self, y: Array, n: Array) -> Array:
        return y

    def inverse_link(self, f: Array) -> Array:
        return f

    def link(self, mean: Array) -> Array:
        return mean

    def variance(self, f: Array, n: Array, phi: Array) -> Array:
        return np.zeros_like(f) + phi**2

    def distribution(self, f: Array, n: Array, phi: Array) -> Any:
        return stats().norm(f, phi)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance

    def initial_dispersion(self, variance: float) -> float:
        return float(np.sqrt(variance))
