"""Poisson counts with the log link."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_laplace.core.families.base import Density, LogLinkFamily, Scipy, check_counts
from pymc_laplace.core.types import Array


class PoissonDensity(Density):
    def __init__(self, y: Array) -> None:
        # Written around f = log y, so that counts of millions keep their digits.
        self.y, self.centre = y, np.where(y > 0, y, 1.0)
        self.log_centre, self.gap = np.log(self.centre), y - self.centre
        self.constant = y * self.log_centre - y - special.gammaln(y + 1)

    def derivatives(self, f: Array, order: int) -> list[Array]:
        r = f - self.log_centre
        d1 = self.gap - self.centre * np.expm1(r)
        higher = [d1 - self.y] * (order - 1) if order > 1 else []
        return [self.y * r + d1, d1, *higher][: order + 1]


class _NoEvents(Density):
    constant = np.zeros(())

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return [-np.exp(f)] * (order + 1)


@dataclass(frozen=True)
class PoissonFamily(LogLinkFamily):
    fractional: bool = False
    name = "Poisson"
    whole = canonical = True

    def check(self, y: Array) -> None:
        remedy = "Put the exposure in `eta` as an offset, or use Poisson(fractional=True)."
        check_counts(y, None if self.fractional else remedy)

    def density(self, y: Array) -> Density:
        return PoissonDensity(y)

    def zero_density(self, rows: int) -> Density:
        return _NoEvents()

    def variance(self, f: Array) -> Array:
        return np.exp(f)

    def distribution(self, f: Array) -> Scipy:
        return Scipy("poisson", np.exp(f))
