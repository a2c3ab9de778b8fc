"""Joint draws of the effects given the data, at fixed parameters.

The posterior is the Gaussian approximation times exp(r), where r is what its quadratic misses of
the log-density. A draw, as a step delta from the centre, starts in the Gaussian around its best
mean. Hamiltonian Monte Carlo then corrects the rest of the skewness: it follows the Gaussian
exactly, as a rotation, and takes kicks from r alone. Its velocity has the Gaussian's law.

For many draws it is cheaper to match the Gaussian's mean and variance once, by expectation
propagation. If the skewness is mild, one step C k3 (g^2 - c) / (6 c^3) then gives it to each
draw, where k3 is the third cumulant of a cell's tilted density.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_laplace.core.ep.propagation import Matched, propagate
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array, Arrays, Parameters

# Each trajectory is a quarter turn, which leaves about the square of a cell's error before it. So
# two are enough while no cell's squared skewness and kurtosis add up to more than this.
TRAJECTORIES, FEW, MILD = 4, 2, 0.25
PRECISION = 1e-4  # of the Gaussian's centre, in the predictor
TOLERANCE, ERROR = 0.01, 1e-3  # of matched moments, in standard deviations, and of their integrals
NODES, WEIGHTS = (x[:, None] for x in np.polynomial.hermite_e.hermegauss(9))
STRONGEST = 6.0  # a kick's force, in standard deviations; any force leaves the posterior intact


@dataclass(frozen=True)
class Draw:
    """By draws: each effect at its sites, areas, or levels and coefficients, flattened."""

    effects: Arrays
    g: Array  # their sum in each cell
    accepted: float  # the share of the corrections that were


class _Point(NamedTuple):
    """`kick` is the step that `force` gives, and `g` and `kick_g` are predictors, by cell."""

    delta: Array
    g: Array
    r: Array
    force: Array
    kick: Array
    kick_g: Array


class Flow:
    """Independent blocks accept or reject on their own, so that many groups cost no accuracy."""

    def __init__(self, marginal: Marginal, gaussian: Gaussian[Any], matched: bool = False) -> None:
        self.marginal, self.gaussian, self.moves = marginal, gaussian, gaussian.factor.moves()
        self.skewness: Array | None = None  # k3 / c^3, if that step is enough
        with marginal.working():
            self.D = D = gaussian.likelihood.cells(gaussian.g, 4)
            c = np.maximum(gaussian.factor.variance, 1e-300)
            self.limit = STRONGEST / np.sqrt(c)
            self.mean = self.moves.kick(gaussian.drift)[0]
            widest = 25 * gaussian.likelihood.unit**2  # beyond it, the derivatives mean nothing
            c = np.minimum(c, widest)
            squares = D[3] ** 2 * c**3 + np.minimum(np.abs(D[4]) * c**2, 3.0) ** 2
            if matched and 0 < squares.max() < MILD:
                self.skewness = self._tilted_skewness(c)
        roughness = self._by_block(squares).max()  # its cells' squared skewness and kurtosis
        mild = squares.max() < MILD and not marginal.is_coupled  # `D` lacks the mixed derivatives
        self.count = 0 if mild and not roughness else FEW if mild else TRAJECTORIES
        # A trajectory's error in energy has a variance of about roughness / steps^4.
        self.steps = int(3 + 2 * roughness**0.25)

    @classmethod
    def at(cls, marginal: Marginal, params: Parameters, near: Flow | None, many: bool) -> Flow:
        # Only the sparse solver has draws where the log-density may be convex.
        find = marginal.at_cells if marginal.spec.family.log_concave else marginal.approximation
        gaussian = find(params, None if near is None else near.gaussian, PRECISION)
        likelihood = gaussian.likelihood
        if not many or likelihood.is_quadratic or not likelihood.family.log_concave:
            return cls(marginal, gaussian)
        if not isinstance(gaussian, Matched):
            try:
                with marginal.working():
                    prior = gaussian.factor.prior
                    gaussian = propagate(likelihood, prior, gaussian, TOLERANCE, ERROR).gaussian
            except NumericalError:  # the trajectories need no more than the mode
                return cls(marginal, gaussian)
        return cls(marginal, gaussian, matched=True)

    def _tilted_skewness(self, c: Array) -> Array:
        at = self.gaussian
        masses = special.softmax(at.remainder(np.sqrt(c) * NODES) + np.log(WEIGHTS), axis=0)
        third = np.sum(masses * (NODES - np.sum(masses * NODES, axis=0)) ** 3, axis=0)
        # In a very narrow cell that is rounding error, and its limit is the third derivative.
        return np.divide(third, c**1.5, out=self.D[3].copy(), where=np.abs(at.factor.W) * c > 1e-4)

    def _by_block(self, values: Array) -> Array:
        """Along the last axis."""
        count, rows = self.moves.block.max() + 1, values.reshape(-1, values.shape[-1])
        places = self.moves.cell_block + count * np.arange(len(rows))[:, None]
        sums = np.bincount(places.ravel(), rows.ravel(), count * len(rows))
        return sums.reshape(*values.shape[:-1], count)

    def draw(
        self, rng: np.random.Generator, count: int = 1, shifts: Parameters | None = None
    ) -> Draw:
        """With a row of `shifts` for each draw, their means follow those."""
        delta, accepted = self.steps_from_centre(rng, count, shifts)
        with self.marginal.working():
            g = self.gaussian.g + self.moves.predictor(delta)
            return Draw(self.moves.values(self.gaussian.x, delta), g, accepted)

    def steps_from_centre(
        self, rng: np.random.Generator, count: int, shifts: Parameters | None = None
    ) -> tuple[Array, float]:
        """A row for each draw, and the share of the corrections that were accepted."""
        moves, gaussian, accepted = self.moves, self.gaussian, []
        with self.marginal.working():
            delta = moves.noise(rng, count)
            force = None if shifts is None else gaussian.pull(shifts)
            if self.skewness is not None:
                squares = moves.predictor(delta) ** 2 - gaussian.factor.variance
                bend = squares * (self.skewness / 6)
                return delta + self.mean + moves.kick(bend if force is None else force + bend)[0], 1
            delta, move, offset = delta + self.mean, np.zeros(1), np.zeros(1)
            if shifts is not None and force is not None:
                move, offset = moves.kick(force)
                offset = offset + self._by_cell(gaussian.likelihood.layout.lifted(shifts.eta))
            for _ in range(self.count):
                proposal, gain = self._trajectory(delta, moves.noise(rng, count), offset)
                gain = self._by_block(gain)
                accept = gain > -rng.standard_exponential(gain.shape)
                delta = np.where(accept[:, moves.block], proposal, delta)
                accepted.append(accept[:, moves.cell_block].mean())
        return delta + move, float(np.mean(accepted)) if accepted else 1.0

    def _by_cell(self, rows: Array) -> Array:
        """Means along the last axis, weighted by the rows' curvatures."""
        pool, weights = self.gaussian.likelihood.layout.pool, np.abs(self.gaussian.row_curvature)
        return pool(weights * rows) / np.maximum(pool(weights), 1e-300)

    def _point(self, delta: Array, g: Array, offset: Array) -> _Point:
        """The `offset` is how far a draw's own parameters move the whole predictor."""
        at, f = self.gaussian, g + offset
        (d0, d1), quadratic = at.likelihood.cells(at.g + f, 1), at.slope - at.factor.W * f
        r = np.fmax(d0 - self.D[0] - f * (at.slope + quadratic) / 2, -np.inf)  # which drops NaN
        force = np.fmax(np.fmin(d1 - quadratic, self.limit), -self.limit)
        return _Point(delta, g, r, force, *self.moves.kick(force))

    def _trajectory(self, delta: Array, v: Array, offset: Array) -> tuple[Array, Array]:
        """The end of a quarter turn with the velocity v, and each cell's fall in energy."""
        angle = np.pi / 2 / self.steps
        cos, sin = np.cos(angle), np.sin(angle)
        at, v_g = self._point(delta, self.moves.predictor(delta), offset), self.moves.predictor(v)
        gain = -at.r
        for step in range(self.steps + 1):
            h = angle if 0 < step < self.steps else angle / 2
            gain = gain - h * at.force * (v_g + h / 2 * at.kick_g)  # v' P dv + dv' P dv / 2
            if step < self.steps:
                v, v_g = v + h * at.kick, v_g + h * at.kick_g
                turned = self._point(cos * at.delta + sin * v, cos * at.g + sin * v_g, offset)
                at, v, v_g = turned, cos * v - sin * at.delta, cos * v_g - sin * at.g
        return at.delta, gain + at.r
