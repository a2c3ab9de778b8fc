"""`LogNormal`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.log_normal import LogNormalFamily, MeanLogNormalFamily
from pymc_laplace.declaring.family import (
    DeclaredFamily,
    FamilyForm,
    FamilyPattern,
    FormulaFamily,
    Typical,
)


class _LogNormal(LogNormalFamily, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.LogNormal.dist(f, self.sigma)

    @property
    def of_log_mean(self) -> FamilyForm:
        return _MeanLogNormal()


class _MeanLogNormal(MeanLogNormalFamily, FamilyForm):
    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.LogNormal.dist(f - self.sigma**2 / 2, self.sigma)


class LogNormal(DeclaredFamily):
    """Positive responses, as in `pm.LogNormal`, with the predictor as `mu`.

    The mean response is `exp(mu + sigma**2 / 2)`. Every method but `Separable` is exact.

    Parameters
    ----------
    sigma
        The standard deviation of the logarithm: one value, or one for each row.

    Examples
    --------
    The intercept is the log of the geometric mean:

    >>> with pm.Model() as model:
    ...     family = pml.LogNormal(pm.HalfFlat("sigma"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[1.0, 10.0, 100.0])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(1))
    10.0
    """

    def __init__(self, sigma: Any) -> None:
        super().__init__(_LogNormal(), sigma)


class _LogNormalInFormula(FormulaFamily):
    names, form = ("lognormal",), _LogNormal
    options = ("dispersion",)

    def typical(self) -> Typical:
        logs = np.log(self.y[self.y > 0]) if np.any(self.y > 0) else np.zeros(1)
        return Typical(float(logs.mean()), max(float(logs.std()), 1.0))

    def declare(self) -> LogNormal:
        return LogNormal(self.sigma(self.priors.unit))


FamilyPattern(pm.LogNormal, LogNormal, lambda mu, sigma: [sigma], lambda mu, sigma: pt.exp(mu))
