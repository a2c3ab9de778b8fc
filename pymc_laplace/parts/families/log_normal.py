"""`LogNormal`."""

from typing import Any

import pymc as pm

from pymc_laplace.core.families.log_normal import LogNormalFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm


class _LogNormal(LogNormalFamily, FamilyForm):
    def dist(self, f: Any) -> Any:
        return pm.LogNormal.dist(f, self.sigma)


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
