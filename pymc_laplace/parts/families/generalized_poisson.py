"""`GeneralizedPoisson`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.generalized_poisson import GeneralizedPoissonFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FormulaFamily
from pymc_laplace.parts.families.own_draws import own_draws


class _GeneralizedPoisson(GeneralizedPoissonFamily, FamilyForm):
    standard, takes_zeros = False, True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return own_draws(self, f)

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        log_theta = f - pt.log(self.phi) / 2
        total = pt.exp(log_theta) + (1 - self.phi**-0.5) * y
        log_total = pt.log(pt.where(total > 0, total, 1.0))
        positive = log_theta + (y - 1) * log_total - total - pt.gammaln(y + 1)
        return pt.where(y > 0, pt.where((total > 0) | (y < 2), positive, -np.inf), -total)


class GeneralizedPoisson(DeclaredFamily):
    """Counts that vary more or less than Poisson's, with the log link and variance `phi * mu`.

    Parameters
    ----------
    phi
        The dispersion, as in glmmTMB's `genpois`: one value, or one for each row. 1 is the Poisson.
        Below that, any count above 1 is less than `mu / (1 - sqrt(phi))`.

    Examples
    --------
    The sizes of these clutches vary far less than Poisson counts would:

    >>> with pm.Model() as model:
    ...     family = pml.GeneralizedPoisson(pm.HalfFlat("phi"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[4, 5, 5, 6, 6, 7, 7, 8])
    >>> print(pml.fit(model).params["phi"].round(2))
    0.25
    """

    def __init__(self, phi: Any) -> None:
        super().__init__(_GeneralizedPoisson(), phi)


class _GeneralizedPoissonInFormula(FormulaFamily):
    names, form = ("generalized_poisson", "genpois"), _GeneralizedPoisson
    options = ("dispersion",)

    def declare(self) -> GeneralizedPoisson:
        return GeneralizedPoisson(self.dispersion("phi", 1))
