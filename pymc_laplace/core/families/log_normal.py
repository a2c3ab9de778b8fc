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


class _MeanDensity(Density):
    def __init__(self, around_median: Density, sigma: Array) -> None:
        self.inner, self.sigma, self.constant = around_median, sigma, around_median.constant

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return self.inner.derivatives(f - self.sigma**2 / 2, order)

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        (direct,) = self.inner.slopes(f - self.sigma**2 / 2, order)
        pairs = zip(direct, self.derivatives(f, order + 1)[1:], strict=True)
        return [[slope - self.sigma * d for slope, d in pairs]]


@dataclass(frozen=True)
class MeanLogNormalFamily(LogNormalFamily):
    """The predictor is the log of the mean, and not of the median."""

    gaussian = False

    def density(self, y: Array) -> Density:
        return _MeanDensity(super().density(y), self.sigma)

    def inverse_link(self, f: Array) -> Array:
        return np.exp(f)

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        f, width = super().step(y, low, high)
        return f + self.sigma**2 / 2, width

    def distribution(self, f: Array) -> Scipy:
        return super().distribution(f - self.sigma**2 / 2)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return super().expectation(mean - self.sigma**2 / 2, variance)
