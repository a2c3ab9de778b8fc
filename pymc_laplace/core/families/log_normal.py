"""Positive responses whose logarithm is normal around the predictor."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, LogLinkFamily, Scipy, parameter
from pymc_laplace.core.families.normal import NormalDensity
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class LogNormalFamily(LogLinkFamily):
    sigma: Array = parameter("sd")
    name = "LogNormal"
    gaussian = True
    plain_link = False  # the mean exceeds exp(f)
    placeholder = 1.0

    def check(self, y: Array) -> None:
        refuse_rows(
            y <= 0,
            y,
            "`observed` must be positive for the LogNormal family",
            "For zeros, use Hurdle(LogNormal(sigma), logit_psi) or Tweedie(phi, p).",
        )

    def density(self, y: Array) -> Density:
        density = NormalDensity(log_y := np.log(y), self.sigma)
        density.constant = density.constant - log_y
        return density

    def inverse_link(self, f: Array) -> Array:
        return np.exp(f + self.sigma**2 / 2)

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return np.log(y), np.zeros_like(y) + self.sigma

    def variance(self, f: Array) -> Array:
        return self.inverse_link(f) ** 2 * np.expm1(self.sigma**2)

    def distribution(self, f: Array) -> Scipy:
        return Scipy("lognorm", self.sigma, scale=np.exp(f))

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return super().expectation(mean + self.sigma**2 / 2, variance)
