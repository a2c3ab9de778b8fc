"""`Gamma`."""

from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.gamma import GammaFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyPattern
from pymc_laplace.parts.families.mean_links import MeanLinkForm, MeanLinkInFormula

_PER_MEAN = {"log": lambda f: pt.exp(-f), "inverse": lambda f: f, "identity": pt.reciprocal}


class _Gamma(GammaFamily, MeanLinkForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Gamma.dist(self.alpha, self.alpha * _PER_MEAN[self.link_name](f))


class Gamma(DeclaredFamily):
    """Positive responses, with the variance `mu**2 / alpha`.

    Parameters
    ----------
    alpha
        The shape, as in `pm.Gamma`: one value, or one for each row.
    link
        `"log"`, `"inverse"` or `"identity"`. The last two need a positive predictor.

    Examples
    --------
    The intercept is the log of the mean:

    >>> with pm.Model() as model:
    ...     family = pml.Gamma(pm.HalfFlat("alpha"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0.5, 1.5, 2.0, 6.0])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    2.5
    """

    def __init__(self, alpha: Any, link: str = "log") -> None:
        super().__init__(_Gamma(link_name=link), alpha)


class _GammaInFormula(MeanLinkInFormula):
    names, form = ("gamma",), _Gamma
    options = ("dispersion",)

    def declare(self) -> Gamma:
        return Gamma(self.dispersion("alpha", 3), self.link_name)


FamilyPattern(pm.Gamma, Gamma, lambda alpha, scale: [alpha], lambda alpha, scale: alpha * scale)
for _link in _Gamma.links[1:]:
    FamilyPattern(pm.Gamma, partial(Gamma, link=_link), lambda alpha, scale: [alpha])
for _link in _Gamma.links:
    FamilyPattern(pm.Exponential, partial(Gamma, 1.0, _link), lambda scale: [])
