"""Adaptive Gauss-Hermite quadrature over each group of one grouping factor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import roots_hermitenorm

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.errors import check_count
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.methods import importance
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.methods.laplace import Corrected, Expansion, Laplace, Sensitivity
from pymc_laplace.core.solvers.base import F, Penalty
from pymc_laplace.core.solvers.choice import Solvers
from pymc_laplace.core.solvers.sparse import SparseJointPrior
from pymc_laplace.core.types import Array, Arrays

DEFAULT_NODES = {1: 25, 2: 13, 3: 7}


@cache
def gauss_hermite(nodes: int, dimension: int = 1) -> tuple[Array, Array]:
    """The product rule for a standard normal: points by row, and log-weights that sum to one."""
    z, w = roots_hermitenorm(nodes)
    z, w = z[w > 0], w[w > 0]
    grid = np.array(list(product(range(len(z)), repeat=dimension)))
    return z[grid], np.log(w / w.sum())[grid].sum(axis=1)


@dataclass(frozen=True)
class Quadrature(Corrected):
    """Adaptive Gauss-Hermite quadrature. `"quadrature"` is short for `Quadrature()`.

    It applies to one `Grouped` effect with up to three coefficients.

    Parameters
    ----------
    nodes
        Nodes for each coefficient. The default is 25 for one coefficient, 13 for two and 7 for
        three. One node gives the first-order Laplace approximation.

    References
    ----------
    Liu, Q. and Pierce, D. A. (1994). A note on Gauss-Hermite quadrature. *Biometrika* 81,
    624–629.

    Examples
    --------
    The log-likelihood settles as nodes are added:

    >>> litter, alive = list("aabbccdd"), [0, 0, 1, 1, 0, 1, 1, 1]
    >>> with pm.Model() as model:
    ...     effects = {"litter": pml.Grouped(litter, sigma=2.0)}
    ...     y = pml.GLMM("y", pml.Bernoulli(), pm.Flat("mu"), effects, observed=alive)
    >>> [round(pml.loglik(model, {"mu": 0.5}, pml.Quadrature(n)), 3) for n in (1, 5, 15, 25)]
    [-5.013, -4.902, -4.897, -4.897]
    """

    nodes: int | None = None
    name = "quadrature"
    rank = 5
    trusted_sd = 4.0

    def __post_init__(self) -> None:
        if self.nodes is not None:
            check_count("nodes", self.nodes, 1)

    def unsupported_reason(self, layout: CellLayout) -> str | None:
        if not layout.priors:
            return None
        if (k := layout.group_size) is None:
            return "it integrates each group on its own, so the only effect must be one Grouped"
        if k > 3:
            return f"it takes up to 3 coefficients for each group, and this model has {k}"
        return None

    def refined(self, layout: CellLayout) -> Quadrature:
        default = DEFAULT_NODES[layout.group_size or 1]
        return Quadrature(max(default, 3 * (self.nodes or default) // 2))

    def prior(self, solvers: Solvers, params: tuple[Arrays, ...]) -> SparseJointPrior:
        return solvers.sparse.prior(params)

    def approximate(
        self, likelihood: Likelihood, prior: Penalty[F], start: Gaussian[F] | None, precision: float
    ) -> Gaussian[F]:
        """Where the first order needs this method, its Gaussian is poor too."""
        source = EP() if likelihood.family.log_concave else Laplace()
        return source.approximate(likelihood, prior, start, precision)

    def takes_coefficients(self, layout: CellLayout, joined: CellLayout) -> bool:
        return False

    def correction(self, at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
        if (k := at.likelihood.layout.group_size) is None:  # there is no effect
            return 0.0, 0.0
        points, log_weight = gauss_hermite(self.nodes or DEFAULT_NODES[k], k)

        def rule(dimension: int, width: int) -> Iterator[tuple[Array, Array]]:
            for first in range(0, len(points), width):
                batch = slice(first, first + width)
                yield np.tile(points[batch].T, (dimension // k, 1)), log_weight[batch]

        return float(importance.integrate(at, bar, rule).sum()), 0.0
