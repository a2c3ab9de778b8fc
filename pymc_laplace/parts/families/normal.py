"""`Normal`."""

from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.normal import NormalFamily
from pymc_laplace.declaring.coding import Input
from pymc_laplace.declaring.family import DeclaredFamily, FamilyPattern
from pymc_laplace.parts.families.mean_links import MeanLinkForm, MeanLinkInFormula

_MEANS = {"identity": lambda f: f, "log": pt.exp, "inverse": pt.reciprocal}


class _Normal(NormalFamily, MeanLinkForm):
    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Normal.dist(_MEANS[self.link_name](f), self.sigma)


class Normal(DeclaredFamily):
    """Normal responses. Under the identity link, every method but `Separable` is exact.

    Parameters
    ----------
    sigma
        The residual standard deviation: one value, or one for each row.
    link
        `"identity"`, `"log"` or `"inverse"`. Under the last two the mean is positive, though a
        response need not be.

    Examples
    --------
    REML gives the usual standard deviation of a sample, with `n - 1` as the divisor:

    >>> with pm.Model() as model:
    ...     family = pml.Normal(pm.HalfFlat("sigma"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[1.0, 3.0, 5.0])
    >>> print(pml.fit(model, reml=True).params["sigma"].round(2))
    2.0
    """

    def __init__(self, sigma: Any, link: str = "identity") -> None:
        super().__init__(_Normal(link_name=link), sigma)


class _NormalInFormula(MeanLinkInFormula):
    names, form = ("normal", "gaussian"), _Normal
    options = ("dispersion", "se")

    def declare(self) -> Normal:
        if self.se is None:  # under any link, sigma has the unit of the responses
            return Normal(self.sigma(float(self.y.std()) or 1.0), self.link_name)
        se = self.se.read(self.frame)
        remedy = "Leave out an estimate without error, or give it a standard error."
        refuse_rows(se <= 0, se, "`se` must be positive", remedy)
        known = self.priors.data(Input("family", "", "sigma"), "se", se, self.se)
        return Normal(known, self.link_name)


FamilyPattern(pm.Normal, Normal, lambda mu, sigma: [sigma], lambda mu, sigma: mu)
for _link in _Normal.links[1:]:
    FamilyPattern(pm.Normal, partial(Normal, link=_link), lambda mu, sigma: [sigma])
