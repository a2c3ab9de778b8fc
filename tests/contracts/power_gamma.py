from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_laplace.core.families.base import Density, LogLinkFamily, datum, parameter
from pymc_laplace.core.roles import FINITE
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm


class PowerGammaDensity(Density):
    def __init__(self, y, family):
        self.y, self.family, self.a = y, family, family.shape
        self.constant = self.a * np.log(self.a * y) - special.gammaln(self.a) - np.log(y)

    def _per_shape(self, f, order):
        r = self.y * np.exp(-f)
        return [-f - r, r - 1, -r, r, -r, r][: order + 1]

    def derivatives(self, f, order):
        return [self.a * d for d in self._per_shape(f, order)]

    def slopes(self, f, order):
        in_shape = self._per_shape(f, order)
        in_shape[0] = in_shape[0] + np.log(self.a * self.y) + 1 - special.digamma(self.a)
        chain = self.a / self.family.alpha, self.a * np.log(self.family.size)
        return [[factor * d for d in in_shape] for factor in chain]


@dataclass(frozen=True)
class PowerGammaForm(LogLinkFamily, FamilyForm):
    size: np.ndarray = datum()
    alpha: np.ndarray = parameter("shape")
    power: np.ndarray = parameter("other", FINITE, start=0.0)
    name, placeholder = "PowerGamma", 1.0

    @property
    def shape(self):
        return self.alpha * self.size**self.power

    def density(self, y):
        return PowerGammaDensity(y, self)

    def variance(self, f):
        return np.exp(2 * f) / self.shape

    def distribution(self, f):
        return stats.gamma(self.shape, scale=np.exp(f) / self.shape)

    def dist(self, f):
        return pm.Gamma.dist(self.shape, self.shape * pm.math.exp(-f))


class PowerGamma(DeclaredFamily):
    """A gamma response whose shape is `alpha * size**power`."""

    def __init__(self, size, alpha, power):
        super().__init__(PowerGammaForm(), size, alpha, power)
