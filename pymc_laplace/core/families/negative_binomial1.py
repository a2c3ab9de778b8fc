"""Overdispersed counts with the log link: the variance is mu (1 + phi)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_laplace.core.families.base import Density, LogLinkFamily, Scipy, check_counts, parameter
from pymc_laplace.core.families.calculus import log_rising
from pymc_laplace.core.types import Array, Arrays


class NegativeBinomial1Density(Density):
    """The size is mu / phi. Written as a Poisson density and what vanishes with phi."""

    def __init__(self, y: Array, phi: Array) -> None:
        self.y, self.phi, self.rate = y, phi, np.log1p(phi) / phi
        self.constant = -y * np.log1p(phi) - special.gammaln(y + 1)

    def derivatives(self, f: Array, order: int) -> list[Array]:
        events = self.rate * np.exp(f)
        out = [d - events for d in log_rising(f - np.log(self.phi), self.y, order)]
        out[0] += self.y * f
        if order:
            out[1] += self.y
        return out

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        phi = self.phi
        events = (self.rate - 1 / (1 + phi)) * np.exp(f)
        out = [(events - d) / phi for d in log_rising(f - np.log(phi), self.y, order + 1)[1:]]
        return [[out[0] - self.y / (1 + phi), *out[1:]]]


@dataclass(frozen=True)
class NegativeBinomial1Family(LogLinkFamily):
    phi: Array = parameter("dispersion")
    name = "NegativeBinomial1"
    whole = True
    log_concave = False

    def check(self, y: Array) -> None:
        check_counts(y, "Put the exposure in `eta` as an offset, or use Tweedie.")

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        return (np.asarray(variance * np.exp(self.initial(y).mean())),)

    def density(self, y: Array) -> Density:
        return NegativeBinomial1Density(y, self.phi)

    def variance(self, f: Array) -> Array:
        return np.exp(f) * (1 + self.phi)

    def distribution(self, f: Array) -> Scipy:
        p = 1 / (1 + np.maximum(self.phi, 1e-9))  # beyond that, 1 - p is lost in rounding
        return Scipy("nbinom", np.maximum(np.exp(f) * p / (1 - p), 1e-300), p)
