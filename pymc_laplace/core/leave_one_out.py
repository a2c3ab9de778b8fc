"""Each row's density given all the other rows, with the effects integrated out, and its draws.

Given the other cells, a cell's value g is nearly normal: its cavity distribution. Then

    p(y_i | y_-i) = E[prod of p(y_j | g) over the cell] / E[the same without row i],

under the cavity, and both are integrals in one dimension. The cavities come from expectation
propagation, started at the method's Gaussian. Laplace's own are centred on modes, which biases the
densities of binary data. With one grouping factor the cavity is the prior, and the result exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel, ndtr

from pymc_laplace.core.ep.propagation import propagate
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.indexing import summing
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.importance import BATCH, log_sum
from pymc_laplace.core.simulate import draw_responses
from pymc_laplace.core.solvers.base import Hessian, Moves
from pymc_laplace.core.types import Array, Parameters

TOLERANCE, ERROR = 5e-3, 1e-4  # of the moments, in standard deviations, and of the integrals
MAX_STEPS = 100
# The trapezoid rule in t, for 3 sinh(t / 3) standard deviations. It reaches 18 of them, and unlike
# Gauss-Hermite it copes with a link that looks like a step.
_STEP = 0.5
_T = np.arange(-15, 16)[:, None] * _STEP
NODES, LOG_WEIGHTS = 3 * np.sinh(_T / 3), np.log(np.cosh(_T / 3) * _STEP)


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


@dataclass(frozen=True)
class _Nodes:
    """For each of some rows, a density of g that is known at g + sd * NODES."""

    rows: Array
    g: Array
    sd: Array
    log_weights: Array  # nodes by rows

    def quantiles(self, u: Array) -> Array:
        """Between two nodes, the log-density is taken to be a straight line in t."""
        logs = np.maximum(self.log_weights - self.log_weights.max(axis=0), -300.0)
        rise, column = np.diff(logs, axis=0), np.arange(len(u))
        mass = np.exp(logs[:-1]) * exprel(rise)
        below = mass.cumsum(axis=0)
        k = (below < u * below[-1]).sum(axis=0)
        share = np.clip(1 - (below[k, column] - u * below[-1]) / mass[k, column], 1e-12, 1 - 1e-12)
        slope = np.where(rise[k, column] == 0, 1e-12, rise[k, column])
        t = _T[k, 0] + _STEP * np.log1p(share * np.expm1(slope)) / slope
        return self.g + self.sd * 3 * np.sinh(t / 3)


class Cavities:
    """Those of one GLMM's cells, around its method's Gaussian."""

    def __init__(self, marginal: Marginal, gaussian: Gaussian[Hessian]) -> None:
        self.marginal, self.gaussian, self.matched = marginal, gaussian, gaussian
        if marginal.layout.structures and not gaussian.likelihood.is_quadratic:
            with marginal.working():
                likelihood, prior = gaussian.likelihood, gaussian.factor.prior
                self.matched = propagate(likelihood, prior, gaussian, TOLERANCE, ERROR).gaussian

    def cavity(self, pull: Array | None) -> NormalCavity:
        """After this `Gaussian.pull` of the matched one."""
        factor, g, slope = self.matched.factor, self.matched.g, self.matched.slope
        if pull is not None:
            moved = factor.prior.predictor(factor.solve(pull))
            g, slope = g + moved, slope + pull - factor.W * moved
        c = np.maximum(factor.variance, 1e-14)
        variance = c / np.maximum(1 - factor.W * c, 1e-14)
        return NormalCavity(g, np.sqrt(c), -variance * slope, variance)

    @cached_property
    def moves(self) -> Moves:
        return self.gaussian.factor.moves()


class LeftOut:
    """The rows of one GLMM at fixed parameters, each given the others.

    If its `eta` and family differ from those of the cavities, `pull` leads to them.
    """

    def __init__(self, cavities: Cavities, params: Parameters, pull: Array | None = None) -> None:
        marginal, self.gaussian, self.cavities = cavities.marginal, cavities.gaussian, cavities
        self.marginal, layout = marginal, marginal.layout
        self.eta = np.broadcast_to(params.eta, layout.rows)
        with marginal.working():
            likelihood = self.gaussian.likelihood if pull is None else marginal.likelihood(params)
            self.family = likelihood.family
            if layout.structures:
                self.cavity = cavity = cavities.cavity(pull)
                rows = _at_nodes(likelihood, cavity)
                tilted = cavity.log_weights() + layout.pool(rows)
                self.shared = _without_each(likelihood, cavity, tilted, rows)
                values = layout.spread(log_sum(tilted))
                values[self.shared.rows] -= log_sum(self.shared.log_weights)
            else:
                values = likelihood.rows(self.gaussian.g, 0)[0]
            values = values + likelihood.weights * likelihood.density.constant
        # log p(y_i | y_-i). A row's weight is a power of its density.
        self.log_densities = np.where(likelihood.active, values, 0.0)

    def draw(self, rng: np.random.Generator) -> Array:
        """New responses."""
        return draw_responses(self.family, self._draw_predictors(rng), rng)

    def _draw_predictors(self, rng: np.random.Generator) -> Array:
        """Each from its distribution given the other rows.

        The quantiles come from one joint draw of the effects. So rows that share an effect move
        together, and a statistic of all the new responses has the spread that it should.
        """
        layout = self.marginal.layout
        if not layout.structures:
            return self.eta
        with self.marginal.working():
            moves = self.cavities.moves
            step = moves.predictor(moves.noise(rng, 1)[0])
            normal = step / np.sqrt(np.maximum(self.gaussian.factor.variance, 1e-300))
            cavity, shared = self.cavity, self.shared
            g = layout.spread(cavity.g + cavity.offset + np.sqrt(cavity.variance) * normal)
            g[shared.rows] = shared.quantiles(ndtr(layout.spread(normal)[shared.rows]))
        return self.eta + g


def _at_nodes(likelihood: Likelihood, cavity: NormalCavity) -> Array:
    """The rows' log-densities, as nodes by rows. They are computed a few nodes at a time."""
    width = max(BATCH // likelihood.layout.rows, 1)
    batches = np.split(NODES, range(width, len(NODES), width))
    values = np.vstack([likelihood.rows(cavity.g + cavity.sd * nodes, 0)[0] for nodes in batches])
    return np.where(values > -1e100, values, -1e100)


def _without_each(
    likelihood: Likelihood, cavity: NormalCavity, tilted: Array, rows: Array
) -> _Nodes:
    """For each row that shares its cell, the cavity times the density of the other rows there."""
    layout, active = likelihood.layout, likelihood.active
    shared = np.flatnonzero(layout.spread(layout.pool(active.astype(float))) > active)
    cell, rows = layout.cell[shared], rows[:, shared]
    # Where a row's own term swamps the sum, the difference is rounding error.
    log_weights = np.where(rows > -1e9, tilted[:, cell] - rows, -np.inf)
    g, sd = cavity.g[cell], cavity.sd[cell]
    # Without an influential row the integrand lies elsewhere, and needs nodes of its own.
    _, d1, d2 = (d[shared] for d in likelihood.rows(cavity.g, 2))
    influential = np.flatnonzero((np.abs(d1) * sd > 1.5) | (np.abs(d2) * sd**2 > 0.4))
    sizes = np.bincount(layout.cell)[cell[influential]]
    for part in np.split(influential, np.flatnonzero(np.diff(sizes.cumsum() // BATCH)) + 1):
        if len(part):
            moved = _Others(likelihood, shared[part]).nodes(cavity)
            g[part], sd[part], log_weights[:, part] = moved.g, moved.sd, moved.log_weights
    return _Nodes(shared, g, sd, log_weights)


class _Others:
    """For each of some rows, the other rows of its cell."""

    def __init__(self, likelihood: Likelihood, left_out: Array) -> None:
        layout, response = likelihood.layout, likelihood.response
        self.left_out = left_out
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

    def nodes(self, cavity: NormalCavity) -> _Nodes:
        g, variance = cavity.g[self.cell], cavity.variance[self.cell]
        centre, reach = g + cavity.offset[self.cell], np.ones(self.count)
        last = np.zeros(self.count)
        for _ in range(MAX_STEPS):  # Newton's method, with a reach that halves on each overshoot
            _, d1, d2 = self.at(g, 2)
            precision = np.abs(d2) + 1 / variance
            step = (d1 - (g - centre) / variance) / precision
            if np.all(step**2 * precision < 0.01):
                moved = NormalCavity(g, precision**-0.5, centre - g, variance)
                rows = self.at(g + moved.sd * NODES, 0)[0]
                log_weights = moved.log_weights() + np.where(np.isnan(rows), -np.inf, rows)
                return _Nodes(self.left_out, g, moved.sd, log_weights)
            reach = np.where(step * last < 0, reach / 2, np.minimum(1.2 * reach, 3.0))
            g, last = g + np.clip(step, -reach, reach), step
        raise NumericalError("the mode of an effect without one of its rows was not found")
