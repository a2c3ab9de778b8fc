"""`Normal`."""

from typing import Any

import pymc as pm

from pymc_laplace.core.families.normal import NormalFamily
from pymc_laplace.declaring.families.base import DeclaredFamily, FamilyForm


class _Normal(NormalFamily, FamilyForm):
    def dist(self, f: Any) -> Any:
        return pm.Normal.dist(f, self.sigma)


class Normal(DeclaredFamily):
    """Normal responses, with the identity link. Every method but `Separable` is exact.

    Parameters
    ----------
    sigma
        The residual standard deviation: one value, or one for each row.
    """

    def __init__(self, sigma: Any) -> None:
        super().__init__(_Normal(), sigma)
