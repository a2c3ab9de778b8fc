"""`LogNormal`."""

from typing import Any

import pymc as pm

from pymc_laplace.core.families.log_normal import LogNormalFamily
from pymc_laplace.declaring.families.base import DeclaredFamily, FamilyForm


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
    """

    def __init__(self, sigma: Any) -> None:
        super().__init__(_LogNormal(), sigma)
