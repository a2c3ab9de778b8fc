"""`NegativeBinomial1`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.negative_binomial1 import NegativeBinomial1Family
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class _NegativeBinomial1(NegativeBinomial1Family, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.NegativeBinomial.dist(mu=pt.exp(f), alpha=pt.exp(f) / self.phi)


class NegativeBinomial1(DeclaredFamily):
    """Overdispersed counts, with the log link and variance `mu * (1 + phi)`.

    Parameters
    ----------
    phi
        The dispersion: one value, or one for each row. Zero would be the Poisson.

    Examples
    --------
    The variance of these counts is several times their mean:

    >>> with pm.Model() as model:
    ...     family = pml.NegativeBinomial1(pm.HalfFlat("phi"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0, 1, 2, 4, 9, 20])
    >>> print(pml.fit(model).params["phi"].round(1))
    8.0
    """

    def __init__(self, phi: Any) -> None:
        super().__init__(_NegativeBinomial1(), phi)


class _NegativeBinomial1InFormula(FormulaFamily):
    names, form = ("negative_binomial1", "nbinom1"), _NegativeBinomial1
    options = ("dispersion",)

    def declare(self) -> NegativeBinomial1:
        return NegativeBinomial1(self.dispersion("phi", 1))


FamilyPattern(pm.NegativeBinomial, NegativeBinomial1, lambda n, p: [1 / n])
