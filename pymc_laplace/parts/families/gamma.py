"""`Gamma`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.gamma import GammaFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class _Gamma(GammaFamily, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Gamma.dist(self.alpha, self.alpha * pt.exp(-f))


class Gamma(DeclaredFamily):
    """Positive responses, with the log link and variance `mu**2 / alpha`.

    Parameters
    ----------
    alpha
        The shape, as in `pm.Gamma`: one value, or one for each row.

    Examples
    --------
    The intercept is the log of the mean:

    >>> with pm.Model() as model:
    ...     family = pml.Gamma(pm.HalfFlat("alpha"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0.5, 1.5, 2.0, 6.0])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    2.5
    """

    def __init__(self, alpha: Any) -> None:
        super().__init__(_Gamma(), alpha)


class _GammaInFormula(FormulaFamily):
    names, form = ("gamma",), _Gamma

    def declare(self) -> Gamma:
        return Gamma(self.priors.positive("alpha", 3))


FamilyPattern(pm.Gamma, Gamma, lambda alpha, scale: [alpha], lambda alpha, scale: alpha * scale)
FamilyPattern(pm.Exponential, lambda: Gamma(1.0), lambda scale: [])
