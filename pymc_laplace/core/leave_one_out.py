"""Each row's density given all the other rows, with the effects integrated out.

Given the other cells, a cell's value g is nearly normal: its cavity distribution. Then

    p(y_i | y_-i) = E[prod of p(y_j | g) over the cell] / E[the same without row i],

under the cavity, and both are integrals in one dimension. The cavities come from expectation
propagation, started at the method's Gaussian. Laplace's own are centred on modes, which biases the
densities of binary data. With one grouping factor the cavity is the prior, and the result exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.ep.propagation import propagate
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.indexing import summing
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.importance import BATCH, log_sum
from pymc_laplace.core.solvers.base import Posterior
from pymc_laplace.core.types import Array

TOLERANCE, ERROR = 5e-3, 1e-4  # of the moments, in standard deviations, and of the integrals
MAX_STEPS = 100
# The trapezoid rule in t, for 3 sinh(t / 3) standard deviations. It reaches 18 of them, and unlike
# Gauss-Hermite it copes with a link that looks like a step.
_T = np.arange(-15, 16)[:, None] / 2
NODES, LOG_WEIGHTS = 3 * np.sinh(_T / 3), np.log(np.cosh(_T / 3) / 2)


@dataclass(frozen=True)
class NormalCavity:
    """Normal with this variance, and with its mean at g + offset. The nodes lie around g."""

    g: Array
    sd: Array  # of the nodes
    offset: Array
    variance: Array

    def log_weights(self) -> Array:
        """Nodes by cells."""
        gap = self.sd * NODES - self.offset
        scale = np.log(self.sd / np.sqrt(2 * np.pi * self.variance))
        return LOG_WEIGHTS + scale - gap**2 / (2 * self.variance)


def log_densities(marginal: Marginal, gaussian: Gaussian[Posterior]) -> Array:
    """log p(y_i | y_-i) for each row. A row's weight is a power of its density."""
    with marginal.working():
        likelihood, layout = gaussian.likelihood, marginal.layout
        constant = likelihood.weights * likelihood.density.constant
        if not layout.structures:
            return likelihood.rows(gaussian.g, 0)[0] + constant
        cavity = _cavity(gaussian)
        tilted = cavity.log_weights()
        for nodes, rows in _at_nodes(likelihood, cavity):
            tilted[nodes] += layout.pool(rows)
        return layout.spread(log_sum(tilted)) - _without_each(likelihood, cavity, tilted) + constant


def _at_nodes(likelihood: Likelihood, cavity: NormalCavity) -> Iterator[tuple[slice, Array]]:
    """The rows' log-densities, a few nodes at a time."""
    width = max(BATCH // likelihood.layout.rows, 1)
    for first in range(0, len(NODES), width):
        nodes = slice(first, first + width)
        values = likelihood.rows(cavity.g + cavity.sd * NODES[nodes], 0)[0]
        yield nodes, np.where(values > -1e100, values, -1e100)


def _cavity(gaussian: Gaussian[Posterior]) -> NormalCavity:
    if not gaussian.likelihood.is_quadratic:
        prior = gaussian.factor.prior
        gaussian = propagate(gaussian.likelihood, prior, gaussian, TOLERANCE, ERROR).gaussian
    c = np.maximum(gaussian.factor.variance, 1e-14)
    variance = c / np.maximum(1 - gaussian.factor.W * c, 1e-14)
    return NormalCavity(gaussian.g, np.sqrt(c), -variance * gaussian.slope, variance)


def _without_each(likelihood: Likelihood, cavity: NormalCavity, tilted: Array) -> Array:
    """For each row, the log of the mean under the cavity of the other rows in its cell."""
    layout, active = likelihood.layout, likelihood.active
    total = np.zeros(layout.rows)
    shared = layout.spread(layout.pool(active.astype(float))) > active
    if not shared.any():
        return total
    total[:] = -np.inf
    for nodes, rows in _at_nodes(likelihood, cavity):
        # Where a row's own term swamps the sum, the difference is rounding error.
        others = np.where(rows > -1e9, layout.spread(tilted[nodes]) - rows, -np.inf)
        total = np.logaddexp(total, log_sum(others))
    # Without an influential row the integrand lies elsewhere, and needs nodes of its own.
    _, d1, d2 = likelihood.rows(cavity.g, 2)
    sd = layout.spread(cavity.sd)
    influential = np.flatnonzero(shared & ((np.abs(d1) * sd > 1.5) | (np.abs(d2) * sd**2 > 0.4)))
    sizes = np.bincount(layout.cell)[layout.cell[influential]]
    for part in np.split(influential, np.flatnonzero(np.diff(sizes.cumsum() // BATCH)) + 1):
        if len(part):
            total[part] = _Others(likelihood, part).log_mean(cavity)
    return np.where(shared, total, 0.0)


class _Others:
    """For each of some rows, the other rows of its cell."""

    def __init__(self, likelihood: Likelihood, left_out: Array) -> None:
        layout, response = likelihood.layout, likelihood.response
        self.cell, self.count = layout.cell[left_out], len(left_out)
        owner, rows = summing(layout.cell, layout.cells)[self.cell].nonzero()
        keep = (rows != left_out[owner]) & likelihood.active[rows]
        self.owner, rows = owner[keep], rows[keep]
        self.density = likelihood.family[rows].density(response.y[rows])
        self.eta = likelihood.eta[rows]
        self.adding = summing(self.owner, self.count) * likelihood.weights[rows]

    def at(self, g: Array, order: int) -> list[Array]:
        rows = self.density.derivatives(self.eta + g[..., self.owner], order)
        return [(self.adding @ d.T).T for d in rows]

    def log_mean(self, cavity: NormalCavity) -> Array:
        g, variance = cavity.g[self.cell], cavity.variance[self.cell]
        centre, reach = g + cavity.offset[self.cell], np.ones(self.count)
        last = np.zeros(self.count)
        for _ in range(MAX_STEPS):  # Newton's method, with a reach that halves on each overshoot
            _, d1, d2 = self.at(g, 2)
            precision = np.abs(d2) + 1 / variance
            step = (d1 - (g - centre) / variance) / precision
            if np.all(step**2 * precision < 0.01):
                own = NormalCavity(g, precision**-0.5, centre - g, variance)
                rows = self.at(g + own.sd * NODES, 0)[0]
                return log_sum(own.log_weights() + np.where(np.isnan(rows), -np.inf, rows))
            reach = np.where(step * last < 0, reach / 2, np.minimum(1.2 * reach, 3.0))
            g, last = g + np.clip(step, -reach, reach), step
        raise NumericalError("the mode of an effect without one of its rows was not found")
