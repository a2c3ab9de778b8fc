"""`method="auto"`, and what it stands for where there is no estimate to judge by."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.likelihood import Likelihood, Response
from pymc_laplace.core.methods.base import Method, Request, Result
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.methods.quadrature import Quadrature
from pymc_laplace.core.solvers.choice import Solvers

NEGLIGIBLE = 0.05  # in log-likelihood, at any parameters
FEW = 10  # effects in an independent block, up to which ELA's weights hold at any parameters


@dataclass(frozen=True)
class Auto(Method):
    """A fit or `sample` chooses by its estimates. Any other call gets a method that always does."""

    name = "auto"
    rank = 0
    automatic = couples = True

    def settled(self, response: Response, layout: CellLayout) -> Method:
        if layout.predictors > 1:
            if Quadrature().unsupported_reason(layout) is None:
                return Quadrature()
            variables = sum(prior.variables for prior in layout.priors)
            return ELA() if variables <= FEW * len(layout.block_sizes) else Laplace()
        exact = response.family.gaussian or not layout.structures
        return Laplace() if exact or _first_order_bound(response, layout) < NEGLIGIBLE else EP()

    def evaluate(self, likelihood: Likelihood, solvers: Solvers, request: Request) -> Result:
        method = self.settled(likelihood.response, likelihood.layout)
        return method.evaluate(likelihood, solvers, request)


def _first_order_bound(response: Response, layout: CellLayout) -> float:
    """A cell with n events, and at least as many trials without, adds at most about 1 / (8 n)."""
    family, weights = response.family, response.weights
    if not (family.whole and family.plain_link) or family.roles:
        return np.inf  # a dispersion can make any count weak
    left = np.minimum(family.each(lambda member: member.support[1]) - response.y, 1e100)
    events = np.minimum(layout.pool(weights * response.y), layout.pool(weights * left))
    return float((1 / (8 * np.maximum(events, 1e-3)))[layout.pool(weights) > 0].sum())
