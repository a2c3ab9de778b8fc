"""`Beta`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.beta import BetaFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class _Beta(BetaFamily, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Beta.dist(self.nu * pt.sigmoid(f), self.nu * pt.sigmoid(-f))


class Beta(DeclaredFamily):
    """Proportions strictly between 0 and 1, with the logit link.

    Parameters
    ----------
    nu
        The precision, as in `pm.Beta`: the variance is `mu * (1 - mu) / (1 + nu)`.

    Examples
    --------
    The share of four plots that moss covers, and its fitted mean:

    >>> with pm.Model() as model:
    ...     family = pml.Beta(pm.HalfFlat("nu"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0.1, 0.25, 0.3, 0.55])
    >>> odds = np.exp(pml.fit(model).params["mu"])
    >>> print((odds / (1 + odds)).round(2))
    0.3
    """

    def __init__(self, nu: Any) -> None:
        super().__init__(_Beta(), nu)


class _BetaInFormula(FormulaFamily):
    names, form = ("beta", "beta_family"), _Beta
    options = ("dispersion",)

    def declare(self) -> Beta:
        return Beta(self.dispersion("nu", 10))


FamilyPattern(pm.Beta, Beta, lambda a, b: [a + b], lambda a, b: a / (a + b))
