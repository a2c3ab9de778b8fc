"""`Gamma`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.families.gamma import GammaFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm


class _Gamma(GammaFamily, FamilyForm):
    def dist(self, f: Any) -> Any:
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
