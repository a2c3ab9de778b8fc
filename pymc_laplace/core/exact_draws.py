"""Joint draws of the effects given the data, at fixed parameters.

The posterior is the Gaussian approximation times exp(r), where r is what its quadratic misses of
the log-density. A draw, as a step delta from the centre, starts in the Gaussian around its best
mean. Hamiltonian Monte Carlo then corrects the rest of the skewness: it follows the Gaussian
exactly, as a rotation, and takes kicks from r alone. Its velocity has the Gaussian's law.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.indexing import components
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.core.types import Array, Arrays, Parameters

# Each trajectory is a quarter turn, which leaves about the square of the error before it. Where
# the Gaussian is within a standard deviation's worth of skewness in all, two are enough.
TRAJECTORIES, FEW, SMOOTH = 4, 2, 1.0
PRECISION = 1e-4  # of the Gaussian's centre, in the predictor
STRONGEST = 6.0  # a kick's force, in standard deviations; any force leaves the posterior intact


@dataclass(frozen=True)
class Draw:
    """Each effect at its sites, areas, or levels and coefficients, flattened."""

    effects: Arrays
    accepted: float  # the share of the corrections that were


class _Point(NamedTuple):
    """`kick` is solve(force), and `g` and `kick_g` are predictors, by cell."""

    delta: Array
    g: Array
    r: Array
    force: Array
    kick: Array
    kick_g: Array


class ConditionalSampler:
    """Independent blocks accept or reject on their own, so that many groups cost no accuracy."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        solver = marginal.solvers.sparse
        pattern = solver.pattern.factors
        self.block = components(pattern.size, pattern.rows, pattern.cols)  # of each variable
        self.cell_block, self.blocks = self.block[solver.index[:, 0]], self.block.max() + 1

    def flow(self, params: Parameters, near: Flow | None) -> Flow:
        start = None if near is None else near.gaussian
        gaussian = self.marginal.approximation(params, start, PRECISION)
        with self.marginal.working():
            return Flow(gaussian)

    def draw(self, flow: Flow, rng: np.random.Generator) -> Draw:
        x, accepted = self.state(flow, rng)
        with self.marginal.working():
            return Draw(flow.posterior.prior.values(x), accepted)

    def state(self, flow: Flow, rng: np.random.Generator) -> tuple[Array, float]:
        """A draw of the sparse solver's state, and the share of corrections accepted."""
        with self.marginal.working():
            roughness = self._by_block(flow.roughness).max()
            count = 0 if not roughness else FEW if roughness < SMOOTH else TRAJECTORIES
            factor = flow.posterior.factor
            noise = factor.root(rng.standard_normal((factor.dimension, count + 1))).T
            delta, accepted = noise[0] + flow.gaussian.shift, []
            for v in noise[1:]:
                # A trajectory's error in energy has a variance of about roughness / steps^4.
                proposal, gain = flow.trajectory(delta, v, int(3 + 2 * roughness**0.25))
                accept = self._by_block(gain) > -rng.standard_exponential(self.blocks)
                delta = np.where(accept[self.block], proposal, delta)
                accepted.append(np.count_nonzero(accept[self.cell_block]) / len(self.cell_block))
        return flow.gaussian.x + delta, sum(accepted) / count if count else 1.0

    def _by_block(self, values: Array) -> Array:
        return np.bincount(self.cell_block, values, self.blocks)


class Flow:
    """The dynamics around one Gaussian. `roughness` is each cell's squared skewness and kurtosis."""

    def __init__(self, gaussian: Gaussian[SparsePosterior]) -> None:
        self.gaussian, self.posterior = gaussian, gaussian.factor
        self.D = D = gaussian.likelihood.cells(gaussian.g, 4)
        c = np.maximum(self.posterior.variance, 1e-300)
        self.limit = STRONGEST / np.sqrt(c)
        c = np.minimum(c, 25.0)  # a wider link's derivatives mean nothing
        self.roughness = D[3] ** 2 * c**3 + np.minimum(np.abs(D[4]) * c**2, 3.0) ** 2

    def _point(self, delta: Array, g: Array) -> _Point:
        at, W = self.gaussian, self.posterior.W
        d0, d1 = at.likelihood.cells(at.g + g, 1)
        r = d0 - self.D[0] - g * (at.slope - W * g / 2)
        force = np.fmax(np.fmin(d1 - at.slope + W * g, self.limit), -self.limit)
        kick = self.posterior.solve(force)
        r = np.where(np.isnan(r), -np.inf, r)
        return _Point(delta, g, r, force, kick, self.posterior.prior.predictor(kick))

    def trajectory(self, delta: Array, v: Array, steps: int) -> tuple[Array, Array]:
        """The end of a quarter turn with the velocity v, and each cell's part of the fall in energy."""
        predictor, angle = self.posterior.prior.predictor, np.pi / 2 / steps
        cos, sin = np.cos(angle), np.sin(angle)
        at, v_g = self._point(delta, predictor(delta)), predictor(v)
        gain = -at.r
        for step in range(steps + 1):
            h = angle if 0 < step < steps else angle / 2
            gain = gain - h * at.force * (v_g + h / 2 * at.kick_g)  # v' P dv + dv' P dv / 2
            v, v_g = v + h * at.kick, v_g + h * at.kick_g
            if step < steps:
                turned = self._point(cos * at.delta + sin * v, cos * at.g + sin * v_g)
                at, v, v_g = turned, cos * v - sin * at.delta, cos * v_g - sin * at.g
        return at.delta, gain + at.r
