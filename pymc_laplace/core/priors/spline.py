"""The penalised part of a thin plate regression spline in one variable (Wood 2003).

Its coefficients are standard normal. Its basis is orthogonal to straight lines over the distinct
values of x, and has a mean variance of one there. So sigma does not depend on the unit of x.
"""

import numpy as np
import scipy.linalg

from pymc_laplace.core.designs import Design
from pymc_laplace.core.priors.base import Extension, Precision, SparsePrior, places_of
from pymc_laplace.core.types import Array, Arrays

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


class Spline(SparsePrior):
    """It has a value at each of the sorted, distinct `x`."""

    singular = continuous = lacks_trend = True

    def __init__(self, x: Array, k: int) -> None:
        from scipy.interpolate import CubicSpline

        self.x, self.shape = x, (len(x),)
        u = self._scaled(x)
        knots = u[np.unique(np.round(u / APART), return_index=True)[1]]
        if len(knots) < 3:
            raise ValueError(f"A Smooth needs 3 distinct values of `x`, and it has {len(knots)}.")
        if len(knots) > (most := max(KNOTS, 3 * k)):
            knots = knots[np.linspace(0, len(knots) - 1, most).round().astype(int)]
        self.spline = CubicSpline(knots, _basis(knots, k), bc_type="natural")
        line, curves = np.column_stack([np.ones(len(u)), u]), self.spline(u)
        self.linear = np.linalg.lstsq(line, curves, rcond=None)[0]
        curves -= line @ self.linear
        self.scale = np.sqrt((curves**2).sum(axis=1).mean())
        self.basis, self.variables = curves / self.scale, curves.shape[1]
        self.index = np.broadcast_to(np.arange(self.variables), curves.shape)

    def _scaled(self, x: Array) -> Array:
        return (x - self.x[0]) / (self.x[-1] - self.x[0] or 1.0)

    @property
    def places(self) -> Array:
        return self.x[:, None]

    def loading(self, params: Arrays) -> Array:
        return params[0] * self.basis

    def precision(self, params: Arrays) -> Precision:
        return Precision(np.ones(self.variables), 0.0, lambda bar, *_: ((bar * self.basis).sum(),))

    def conditional(self, params: Arrays, new: Design) -> Extension:
        """Beyond the data it goes on in a straight line."""
        u = self._scaled(places_of(new))
        inside = u[:, 0].clip(0, 1)
        curves = self.spline(inside) + (u - inside[:, None]) * self.spline(inside, 1)
        curves -= self.linear[0] + u * self.linear[1]
        index = np.broadcast_to(np.arange(self.variables), curves.shape)
        return Extension(index, params[0] * curves / self.scale)
