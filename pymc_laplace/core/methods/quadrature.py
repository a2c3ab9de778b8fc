"""Adaptive Gauss-Hermite quadrature over each group of one grouping factor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from numbers import Integral

import numpy as np
from scipy.special import roots_hermitenorm

from pymc_laplace.core.layout import Layout
from pymc_laplace.core.methods import importance
from pymc_laplace.core.methods.laplace import Expansion, Laplace, Sensitivity
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.types import Array

DEFAULT_NODES = {1: 25, 2: 13, 3: 7}


@cache
def gauss_hermite(nodes: int, dimension: int = 1) -> tuple[Array, Array]:
    """The product rule for a standard normal: points by row, and log-weights that sum to one."""
    z, w = roots_hermitenorm(nodes)
    z, w = z[w > 0], w[w > 0]
    grid = np.array(list(product(range(len(z)), repeat=dimension)))
    return z[grid], np.log(w / w.sum())[grid].sum(axis=1)


@dataclass(frozen=True)
class Quadrature(Laplace):
    """Adaptive Gauss-Hermite quadrature. `"quadrature"` is short for `Quadrature()`.

    It applies to one `Grouped` effect with up to three coefficients.

    Parameters
    ----------
    nodes
        Nodes for each coefficient. The default is 25 for one coefficient, 13 for two and 7 for
        three. One node gives the first-order Laplace approximation.
    """

    nodes: int | None = None
    solver = "sparse"

    def __post_init__(self) -> None:
        if self.nodes is not None and (not isinstance(self.nodes, Integral) or self.nodes < 1):
            raise ValueError(f"`nodes` must be a whole number from 1, not {self.nodes!r}.")

    @property
    def name(self) -> str:
        return "quadrature"

    def obstacle(self, layout: Layout) -> str | None:
        if not layout.structures:
            return None
        groups = layout.structures[0]
        if len(layout.structures) > 1 or not isinstance(groups, Groups):
            return "it integrates each group on its own, so the only effect must be one Grouped"
        if groups.k > 3:
            return f"it takes up to 3 coefficients for each group, and this model has {groups.k}"
        return None

    def takes_coefficients(self, layout: Layout, joined: Layout) -> bool:
        return False

    def correction(self, at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
        if not at.likelihood.layout.structures:
            return 0.0, 0.0
        (groups,) = at.likelihood.layout.structures
        assert isinstance(groups, Groups)
        points, log_weight = gauss_hermite(self.nodes or DEFAULT_NODES[groups.k], groups.k)

        def rule(dimension: int, width: int) -> Iterator[tuple[Array, Array]]:
            for first in range(0, len(points), width):
                own = slice(first, first + width)
                yield np.tile(points[own].T, (len(groups.levels), 1)), log_weight[own]

        return float(importance.integrate(at, bar, rule).sum()), 0.0
