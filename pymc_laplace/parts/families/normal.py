"""`Normal`."""

from typing import Any

import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.normal import NormalFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class _Normal(NormalFamily, FamilyForm):
    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Normal.dist(f, self.sigma)


class Normal(DeclaredFamily):
    """Normal responses, with the identity link. Every method but `Separable` is exact.

    Parameters
    ----------
    sigma
        The residual standard deviation: one value, or one for each row.

    Examples
    --------
    REML gives the usual standard deviation of a sample, with `n - 1` as the divisor:

    >>> with pm.Model() as model:
    ...     family = pml.Normal(pm.HalfFlat("sigma"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[1.0, 3.0, 5.0])
    >>> print(pml.fit(model, reml=True).params["sigma"].round(2))
    2.0
    """

    def __init__(self, sigma: Any) -> None:
        super().__init__(_Normal(), sigma)


class _NormalInFormula(FormulaFamily):
    names, form = ("normal", "gaussian"), _Normal

    def declare(self) -> Normal:
        return Normal(self.priors.sd("sigma"))


FamilyPattern(pm.Normal, Normal, lambda mu, sigma: [sigma])
