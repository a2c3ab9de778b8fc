"""`NegativeBinomial`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.negative_binomial import NegativeBinomialFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class _NegativeBinomial(NegativeBinomialFamily, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.NegativeBinomial.dist(mu=pt.exp(f), alpha=self.alpha)


class NegativeBinomial(DeclaredFamily):
    """Overdispersed counts, with the log link and variance `mu + mu**2 / alpha`.

    Parameters
    ----------
    alpha
        The size, as in `pm.NegativeBinomial`: one value, or one for each row.

    Examples
    --------
    These counts vary far more than Poisson counts do, so `alpha` is small:

    >>> with pm.Model() as model:
    ...     family = pml.NegativeBinomial(pm.HalfFlat("alpha"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0, 1, 2, 4, 9, 20])
    >>> print(pml.fit(model).params["alpha"].round(2))
    0.75
    """

    def __init__(self, alpha: Any) -> None:
        super().__init__(_NegativeBinomial(), alpha)


class _NegativeBinomialInFormula(FormulaFamily):
    names, form = ("negative_binomial", "nbinom2"), _NegativeBinomial
    options = ("dispersion",)

    def declare(self) -> NegativeBinomial:
        return NegativeBinomial(self.dispersion("alpha", 3))


FamilyPattern(pm.NegativeBinomial, NegativeBinomial, lambda n, p: [n], lambda n, p: n * (1 - p) / p)
