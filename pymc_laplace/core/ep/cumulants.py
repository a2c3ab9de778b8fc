"""What expectation propagation leaves out, to its next order (Opper, Paquet and Winther 2013).

With k3 and k4 the standardised cumulants of the tilted densities, and R the cells' correlation,

    sum over i < j of  k3_i k3_j R_ij^3 / 6  +  k4_i k4_j R_ij^4 / 24.

A large sparse model takes a fixed sample of the j in each block, scaled up to the whole.
"""

import numpy as np

from pymc_laplace.core.ep.propagation import FixedPoint
from pymc_laplace.core.ep.sensitivity import implicit_gradient
from pymc_laplace.core.solvers.base import Adjoint
from pymc_laplace.core.types import Array, Parameters

PAIRS, FEWEST_PARTNERS = 4_000_000, 256  # the sample leaves the sum about a tenth uncertain


def correction(at: FixedPoint) -> float:
    return _pairs(at, None)[0]


def corrected_gradient(at: FixedPoint, tolerance: float) -> tuple[float, Parameters]:
    """The correction, and the gradient of the value with it."""
    hessian, (k3, m4, *_) = at.gaussian.factor, at.tilted.moments
    adjoint, zero = hessian.adjoint(), np.zeros(len(k3))
    value, k3_bar, k4_bar = _pairs(at, adjoint)
    # The plain value's terms cancel the log-determinant's part in this.
    W_bar = adjoint.curvature() + hessian.variance / 2
    linear, square = -3 * k3_bar - 4 * k3 * k4_bar, -1.5 * k3 * k3_bar - 2 * m4 * k4_bar
    influence = np.array([zero + 1, linear, square, k3_bar, k4_bar])
    return value, implicit_gradient(
        at, adjoint, zero, np.array([zero, W_bar]), influence, tolerance
    )


def _pairs(at: FixedPoint, adjoint: Adjoint | None) -> tuple[float, Array, Array]:
    """The sum, and its slopes in k3 and in k4. That in C goes to `adjoint`."""
    c, (m3, m4, *_), cells = at.variance, at.tilted.moments, len(at.variance)
    informed, cell = at.gaussian.likelihood.informed, np.arange(cells)[:, None]
    cumulants, inverse_sd = np.array([m3, m4 - 3]) * informed, c**-0.5
    bars = np.zeros((2, cells))
    for piece in at.gaussian.factor.covariances(max(PAIRS // cells, FEWEST_PARTNERS)):
        scale = inverse_sd[:, None] * inverse_sd[piece.partner]
        R = np.where(piece.partner == cell, 0.0, piece.C * scale)
        power, R_bar = R * R * piece.weight, np.zeros(R.shape)
        for k, bar, slope, share in zip(cumulants, bars, (4, 12), (12, 48), strict=True):
            if adjoint is not None:
                R_bar += power * k[piece.partner] * (k[:, None] / slope)
            power *= R
            bar += np.einsum("ij,ij->i", power, np.broadcast_to(k[piece.partner], R.shape)) / share
            bar += piece.by_partner(power * k[:, None]) / share
        if adjoint is not None:
            adjoint.add_covariances(piece, R_bar * scale)
    terms = cumulants * bars
    if adjoint is not None:
        adjoint.add_variance(-(1.5 * terms[0] + 2 * terms[1]) / c)
    return float(terms.sum() / 2), bars[0] * informed, bars[1] * informed
