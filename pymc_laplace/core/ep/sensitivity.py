"""The gradient of a value that is built on the fixed point of expectation propagation.

The plain value is stationary in the sites, and a correction to it is not. For that, take each
cell's statistics T = (u, u^2 / 2), with u in standard deviations. A change b of the sites' natural
parameters changes the cells' by a = (R b1, R*R b2), with R the correlation. The moments stay
equal if

    M (a - b) + Cov(T, d log p) = D a,

where M and D are the covariances of T under the tilted density and the Gaussian. The multipliers of
these equations solve one linear system, whatever the number of parameters.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from pymc_laplace.core.ep.propagation import FixedPoint
from pymc_laplace.core.errors import NotConvergedError
from pymc_laplace.core.solvers.base import Adjoint
from pymc_laplace.core.types import Array, Arrays, Parameters


def stationary_gradient(at: FixedPoint) -> Parameters:
    """That of a Gaussian model with the sites as its data, and the tilted mean of the slopes."""
    gaussian, adjoint = at.gaussian, at.gaussian.factor.adjoint()
    adjoint.curvature()
    effects = adjoint.finish(gaussian.x, gaussian.slope, 0 * gaussian.g, 0 * gaussian.x)
    return Parameters(*_tilted_means(at, None), effects)


def implicit_gradient(
    at: FixedPoint,
    adjoint: Adjoint,
    g_bar: Array,
    sites_bar: Array,
    influence: Array,
    tolerance: float,
) -> Parameters:
    """With the adjoints of C, of the centre and of the sites' slope and curvature collected.

    The value also changes with the tilted mean of the polynomial in u whose coefficients, from
    the constant up, are the rows of `influence`, and with the constant times the log-integral.
    """
    gaussian, hessian, c = at.gaussian, at.gaussian.factor, at.variance
    m3, m4, m5, m6 = at.tilted.moments
    sd, (_, p1, p2, p3, p4) = np.sqrt(c), influence
    direct = np.array(
        [p1 + p2 * m3 + p3 * m4 + p4 * m5, (p1 * m3 + p2 * (m4 - 1) + p3 * (m5 - m3)) / 2]
    )
    direct[1] += p4 * (m6 - m4) / 2

    def excess(multipliers: Array) -> Array:
        """(M - D) times them."""
        first, second = multipliers
        return np.array([m3 / 2 * second, m3 / 2 * first + (m4 - 3) / 4 * second])

    def others(y: Array) -> Array:
        """inv(D) (R - I) y."""
        first = hessian.prior.predictor(hessian.solve(y[0] / sd)) / sd
        return np.array([first - y[0], 2 * (hessian.squared(y[1] / c) / c - y[1])])

    forcing = others(direct) + sites_bar * np.array([1 / sd, -2 / c])
    multipliers = _solve(lambda v: v - others(excess(v)), forcing, tolerance)
    y = direct + excess(multipliers)
    adjoint.add_variance(y[1] / c)
    adjoint.curvature()
    g_bar = g_bar + y[0] / sd
    effects = adjoint.finish(gaussian.x, gaussian.slope, g_bar, hessian.solve(g_bar))
    polynomial = influence.copy()
    polynomial[1:3] += multipliers * [[1], [0.5]]
    polynomial[0] -= polynomial[2] + p3 * m3 + p4 * m4  # a covariance, so less its mean
    return Parameters(*_tilted_means(at, polynomial), effects)


def _solve(times: Callable[[Array], Array], b: Array, tolerance: float) -> Array:
    matrix = LinearOperator((b.size,) * 2, lambda v: times(v.reshape(b.shape)).ravel(), dtype=float)
    x, failed = gmres(matrix, b.ravel(), rtol=tolerance, atol=tolerance, restart=60, maxiter=3)
    if failed:
        raise NotConvergedError("the gradient of expectation propagation did not converge")
    return x.reshape(b.shape)


def _tilted_means(at: FixedPoint, polynomial: Array | None) -> tuple[Array, Arrays]:
    """Of each row's slopes in eta and in the family's parameters, times a polynomial in u."""
    likelihood, grid = at.gaussian.likelihood, at.tilted.grid
    totals = np.zeros((1 + len(likelihood.family.roles), likelihood.layout.rows))
    for nodes, w, u in at.tilted.weighted():
        g, counts = grid.origin + grid.d[nodes], likelihood.layout.spread(w > 1e-30)
        if polynomial is not None:
            w *= np.polynomial.polynomial.polyval(u, polynomial, tensor=False)
        slopes = [likelihood.rows(g, 1)[1], *(d for (d,) in likelihood.slopes(g, 0))]
        for total, slope in zip(totals, slopes, strict=True):
            # A node without weight may have overflowed.
            total += np.einsum("ij,ij->j", likelihood.layout.spread(w), np.where(counts, slope, 0))
    totals[:, ~likelihood.active] = 0
    return totals[0], tuple(totals[1:])
