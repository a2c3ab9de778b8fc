"""`Beta`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.families.beta import BetaFamily
from pymc_laplace.declaring.families.base import DeclaredFamily, FamilyForm


class _Beta(BetaFamily, FamilyForm):
    def dist(self, f: Any) -> Any:
        return pm.Beta.dist(self.nu * pt.sigmoid(f), self.nu * pt.sigmoid(-f))


class Beta(DeclaredFamily):
    """Proportions strictly between 0 and 1, with the logit link.

    Parameters
    ----------
    nu
        The precision, as in `pm.Beta`: the variance is `mu * (1 - mu) / (1 + nu)`.
    """

    def __init__(self, nu: Any) -> None:
        super().__init__(_Beta(), nu)
