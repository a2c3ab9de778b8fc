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
COUPLED_NODES = {1: 25, 2: 19, 3: 11}


@cache
def gauss_hermite(nodes: int, dimension: int = 1) -> tuple[Array, Array]:
    """The product rule for a standard normal: points by row, and log-weights that sum to one."""
    z, w = roots_hermitenorm(nodes)
    return _product(z[w > 0], np.log(w[w > 0]), dimension)


@cache
def stretched_trapezoid(nodes: int, dimension: int) -> tuple[Array, Array]:
    """The same for integrands that may be several times as wide as that normal, or as narrow.

    An effect in a scale does that to those in the mean. The steps are equal in 2 asinh(z / 2).
    """
    s = (np.arange(nodes) - (nodes - 1) / 2) * 2.5 / np.sqrt(nodes)
    z = 2 * np.sinh(s / 2)
    return _product(z, np.log(np.cosh(s / 2)) - z**2 / 2, dimension)


def _product(z: Array, log_weights: Array, dimension: int) -> tuple[Array, Array]:
    grid = np.array(list(product(range(len(z)), repeat=dimension)))
    return z[grid], (log_weights - importance.log_sum(log_weights))[grid].sum(axis=1)


def _default_nodes(layout: CellLayout) -> int:
    return (DEFAULT_NODES if layout.predictors == 1 else COUPLED_NODES)[layout.group_size or 1]


@dataclass(frozen=True)
class Quadrature(Corrected):
    """Adaptive Gauss-Hermite quadrature. `"quadrature"` is short for `Quadrature()`.

    It applies to one `Grouped` effect with up to three coefficients. Effects in several
    predictors may be several, if they have the same groups and three coefficients between them.

    Parameters
    ----------
    nodes
        Nodes for each coefficient. The default is 25 for one coefficient, 13 for two and 7 for
        three, and more with several predictors. One node gives the first order.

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
    couples = True

    def __post_init__(self) -> None:
        if self.nodes is not None:
            check_count("nodes", self.nodes, 1)

    def unsupported_reason(self, layout: CellLayout) -> str | None:
        if not layout.priors:
            return None
        if (k := layout.group_size) is None:
            needed = "the only effect must be one Grouped"
            if layout.predictors > 1:
                needed = "all effects must be Grouped, with the same groups"
            return f"it integrates each group on its own, so {needed}"
        if k > 3:
            return f"it takes up to 3 coefficients for each group, and this model has {k}"
        return None

    def refined(self, layout: CellLayout) -> Quadrature:
        default = _default_nodes(layout)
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
        layout = at.likelihood.layout
        if layout.group_size is None:  # there is no effect
            return 0.0, 0.0
        grid = gauss_hermite if layout.predictors == 1 else stretched_trapezoid
        points, log_weight = grid(self.nodes or _default_nodes(layout), layout.group_size)

        def rule(dimension: int, width: int) -> Iterator[tuple[Array, Array]]:
            for first in range(0, len(points), width):
                batch = slice(first, first + width)
                yield points[batch].T[layout.places_in_groups(dimension)], log_weight[batch]

        return float(importance.integrate(at, bar, rule).sum()), 0.0
