"""Joint draws of the effects given the data, at fixed parameters.

The posterior is the Gaussian approximation times exp(r), where r is what its quadratic misses of
the log-density. A draw, as a step delta from the centre, starts in the Gaussian around its best
mean. Hamiltonian Monte Carlo then corrects the rest of the skewness: it follows the Gaussian
exactly, as a rotation, and takes kicks from r alone. Its velocity has the Gaussian's law.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.indexing import components
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.core.types import Array, Arrays, Parameters

TRAJECTORIES = 4  # each is a quarter turn, which alone gives a nearly independent draw
STRONGEST = 6.0  # a kick's force, in standard deviations; any force leaves the posterior intact


@dataclass(frozen=True)
class Draw:
    """Each effect at its sites, areas, or levels and coefficients, flattened."""

    effects: Arrays
    accepted: float  # the share of the corrections that were


@dataclass(frozen=True)
class _Point:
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
        if marginal.layout.structures:
            solver = marginal.solvers.sparse
            pattern = solver.pattern.factors
            self.block = components(pattern.size, pattern.rows, pattern.cols)  # of each variable
            self.cell_block, self.blocks = self.block[solver.index[:, 0]], self.block.max() + 1

    def draw(self, params: Parameters, rng: np.random.Generator) -> Draw:
        if not self.marginal.layout.structures:
            return Draw((), 1.0)
        gaussian = self.marginal.approximation(params)
        with self.marginal.working():
            x, accepted = self.state(gaussian, rng)
            return Draw(gaussian.factor.prior.values(x), accepted)

    def state(
        self, gaussian: Gaussian[SparsePosterior], rng: np.random.Generator
    ) -> tuple[Array, float]:
        """A draw of the sparse solver's state, and the share of corrections accepted."""
        with self.marginal.working():
            flow = _Flow(gaussian, rng)
            delta, accepted = flow.noise() + gaussian.shift, 1.0
            if roughness := self._by_block(flow.roughness()).max():
                # A trajectory's error in energy has a variance of about roughness / steps^4.
                delta, accepted = self._refine(flow, delta, int(3 + 2 * roughness**0.25))
        return gaussian.x + delta, accepted

    def _by_block(self, values: Array) -> Array:
        return np.bincount(self.cell_block, values, self.blocks)

    def _refine(self, flow: _Flow, delta: Array, steps: int) -> tuple[Array, float]:
        accepted = 0.0
        for _ in range(TRAJECTORIES):
            proposal, gain = flow.trajectory(delta, steps)
            accept = self._by_block(gain) > -flow.rng.standard_exponential(self.blocks)
            delta = np.where(accept[self.block], proposal, delta)
            accepted += accept[self.cell_block].mean() / TRAJECTORIES
        return delta, accepted


class _Flow:
    def __init__(self, gaussian: Gaussian[SparsePosterior], rng: np.random.Generator) -> None:
        self.gaussian, self.posterior, self.rng = gaussian, gaussian.factor, rng
        self.D = gaussian.likelihood.cells(gaussian.g, 4)
        self.c = np.maximum(self.posterior.variance, 1e-300)
        self.limit = STRONGEST / np.sqrt(self.c)

    def roughness(self) -> Array:
        """Each cell's squared skewness and kurtosis."""
        D, c = self.D, np.minimum(self.c, 25.0)  # a wider link's derivatives mean nothing
        return D[3] ** 2 * c**3 + np.minimum(np.abs(D[4]) * c**2, 3.0) ** 2

    def noise(self) -> Array:
        factor = self.posterior.factor
        return factor.root(self.rng.standard_normal((factor.dimension, 1)))[:, 0]

    def _point(self, delta: Array, g: Array) -> _Point:
        at, W = self.gaussian, self.posterior.W
        d0, d1 = at.likelihood.cells(at.g + g, 1)
        r = d0 - self.D[0] - g * (at.slope - W * g / 2)
        force = np.fmax(np.fmin(d1 - at.slope + W * g, self.limit), -self.limit)
        kick = self.posterior.solve(force)
        r = np.where(np.isnan(r), -np.inf, r)
        return _Point(delta, g, r, force, kick, self.posterior.prior.predictor(kick))

    def trajectory(self, delta: Array, steps: int) -> tuple[Array, Array]:
        """The end of a quarter turn, and each cell's part of the fall in energy."""
        predictor, angle, v = self.posterior.prior.predictor, np.pi / 2 / steps, self.noise()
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
