from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import stats

from pymc_laplace.core.families.base import Density, LogLinkFamily, parameter
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class InverseGaussianDensity(Density):
    def __init__(self, y, lam):
        self.y, self.lam = y, lam
        self.constant = np.log(lam / (2 * np.pi * y**3)) / 2 - lam / (2 * y)

    def _per_lam(self, f, order):
        r = np.exp(-f)
        return [(-1) ** k * r - (-2) ** k * self.y * r**2 / 2 for k in range(order + 1)]

    def derivatives(self, f, order):
        return [self.lam * d for d in self._per_lam(f, order)]

    def slopes(self, f, order):
        in_lam = self._per_lam(f, order)
        in_lam[0] = in_lam[0] + (1 / self.lam - 1 / self.y) / 2
        return [in_lam]


@dataclass(frozen=True)
class InverseGaussianForm(LogLinkFamily, FamilyForm):
    lam: np.ndarray = parameter("shape")
    name, placeholder, log_concave, takes_zeros = "InverseGaussian", 1.0, False, True

    def density(self, y):
        return InverseGaussianDensity(y, self.lam)

    def variance(self, f):
        return np.exp(3 * f) / self.lam

    def distribution(self, f):
        return stats.invgauss(np.exp(f) / self.lam, scale=self.lam)

    def dist(self, f):
        return pm.Wald.dist(pm.math.exp(f), self.lam)


class InverseGaussian(DeclaredFamily):
    """Positive responses, with the log link and variance `mu**3 / lam`."""

    def __init__(self, lam):
        super().__init__(InverseGaussianForm(), lam)


class InverseGaussianInFormula(FormulaFamily):
    names, form = ("inverse_gaussian", "wald"), InverseGaussianForm

    def declare(self):
        return InverseGaussian(self.priors.positive("lam", 3 * self.y.mean()))


FamilyPattern(pm.Wald, InverseGaussian, lambda mu, lam, shift: [lam])
