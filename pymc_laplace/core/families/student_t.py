"""Heavy-tailed responses with the identity link."""

from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np

from pymc_laplace.core.families.base import Density, Family, Scipy, parameter
from pymc_laplace.core.families.calculus import compose, log_rising
from pymc_laplace.core.types import Array


class StudentTDensity(Density):
    """-(nu + 1) / 2 log u, with u = 1 + (y - f)^2 / (nu sigma^2)."""

    def __init__(self, y: Array, nu: Array, sigma: Array) -> None:
        self.y, self.nu, self.sigma = y, nu, sigma
        gammas, self.gamma_slope = log_rising(np.log(np.atleast_1d(nu) / 2), 0.5, 1)
        self.constant = gammas - np.log(sigma) - np.log(2 * np.pi) / 2 + np.zeros_like(y)

    def _u(self, f: Array) -> tuple[Array, list[Any]]:
        """u - 1, and the derivatives of u over u."""
        r, width = f - self.y, self.nu * self.sigma**2
        total = width + r * r
        return r * r / width, [1.0, 2 * r / total, 2 / total, 0.0, 0.0, 0.0]

    @staticmethod
    def _log(excess: Array, relative: list[Any], order: int) -> list[Array]:
        outer = [(-1) ** k * factorial(k) for k in range(order)]
        return compose([np.log1p(excess), *outer], relative)

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return [-(self.nu + 1) / 2 * d for d in self._log(*self._u(f), order)]

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        nu, (excess, relative) = self.nu, self._u(f)
        outer = [(-1) ** k * factorial(k + 1) / (1 + excess) for k in range(order)]
        in_width = [(nu + 1) / 2 * d for d in compose([excess / (1 + excess), *outer], relative)]
        logs = self._log(excess, relative, order)
        in_nu = [d / nu - log / 2 for d, log in zip(in_width, logs, strict=True)]
        in_sigma = [2 * d / self.sigma for d in in_width]
        in_nu[0] += self.gamma_slope / nu
        in_sigma[0] -= 1 / self.sigma
        return [in_nu, in_sigma]


@dataclass(frozen=True)
class StudentTFamily(Family):
    nu: Array = parameter("shape", start=8.0)
    sigma: Array = parameter("sd")
    name = "StudentT"
    log_concave = False

    def density(self, y: Array) -> Density:
        return StudentTDensity(y, self.nu, self.sigma)

    def variance(self, f: Array) -> Array:
        ratio = np.where(self.nu > 2, self.nu / np.maximum(self.nu - 2, 1e-300), np.inf)
        return np.zeros_like(f) + self.sigma**2 * ratio

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return y, np.zeros_like(y) + self.sigma

    def distribution(self, f: Array) -> Scipy:
        return Scipy("t", self.nu, f, self.sigma)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance
