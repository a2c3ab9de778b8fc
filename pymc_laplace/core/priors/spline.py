"""The penalised part of a thin plate regression spline in one variable (Wood 2003)."""

import numpy as np
import scipy.linalg

from pymc_laplace.core.priors.basis import Basis
from pymc_laplace.core.types import Array

KNOTS = 300  # more change the leading eigenvectors too little to matter
APART = 1e-6  # of the range of x, within which values share a knot


def _basis(knots: Array, k: int) -> Array:
    """At the knots: the k - 2 leading directions of |x - x'|^3, each with a penalty of one."""
    values, vectors = np.linalg.eigh(np.abs(knots[:, None] - knots) ** 3)
    leading = np.argsort(-np.abs(values))[:k]
    D, U = values[leading], vectors[:, leading]
    Z = scipy.linalg.svd(U.T @ np.column_stack([np.ones(len(knots)), knots]))[0][:, 2:]
    penalties, V = np.linalg.eigh(Z.T * D @ Z)
    return U * D @ Z @ V / np.sqrt(np.maximum(penalties, 1e-14 * penalties[-1]))


class Spline(Basis):
    def __init__(self, x: Array, k: int) -> None:
        from scipy.interpolate import CubicSpline

        self.start, self.length = x[0], x[-1] - x[0] or 1.0
        u = (x - self.start) / self.length
        knots = u[np.unique(np.round(u / APART), return_index=True)[1]]
        if len(knots) < 3:
            raise ValueError(f"A Smooth needs 3 distinct values of `x`, and it has {len(knots)}.")
        if len(knots) > (most := max(KNOTS, 3 * k)):
            knots = knots[np.linspace(0, len(knots) - 1, most).round().astype(int)]
        self.spline = CubicSpline(knots, _basis(knots, k), bc_type="natural")
        super().__init__(x[:, None])

    def trends(self, places: Array) -> Array:
        return (places[:, :1] - self.start) / self.length

    def curves(self, x: Array) -> Array:
        """Beyond the data it goes on in a straight line."""
        u = self.trends(x)
        inside = u[:, 0].clip(0, 1)
        return self.spline(inside) + (u - inside[:, None]) * self.spline(inside, 1)
