"""The fixed point of expectation propagation.

A cell's site is exp(s d - W d^2 / 2), at d from the centre g. With the variance c of that cell, its
cavity has the precision 1 / c - W. All the sites move at once, until each cell has the mean and
variance of its tilted density. The value is then stationary in the sites:

    log L = sum log E exp(log p(y | g + d) - s d + W d^2 / 2) - g' inv(K) g / 2 - logdet / 2,

where each mean is over d ~ N(0, c).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_laplace.core.ep.tilted import Cavity, Grid, Tilted, Window
from pymc_laplace.core.errors import NotConvergedError, NumericalError
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.mode import find_mode
from pymc_laplace.core.solvers.base import Penalty
from pymc_laplace.core.types import Array

MAX_SWEEPS, MAX_GRIDS = 200, 40
MEMORY = 6  # sweeps that Anderson's extrapolation combines
LINEAR = 0.2  # the gap, in standard deviations, below which it is safe
# Moments say nothing of a site at c = 0. At this W c, it is the Taylor series that it tends to.
NARROWEST = 1e-6
ROUNDING = 1e-6  # a gap below this that no longer shrinks is rounding error


@dataclass(frozen=True)
class Matched(Gaussian[Any]):
    """The Gaussian of expectation propagation. Its centre is its mean."""

    window: Window  # in standard deviations from the centre, for the next search

    @property
    def row_curvature(self) -> Array:
        layout, share = self.likelihood.layout, np.abs(super().row_curvature)
        share += 1e-200 * self.likelihood.weights
        return share * layout.spread(self.factor.W / np.maximum(layout.pool(share), 1e-300))


@dataclass(frozen=True)
class FixedPoint:
    gaussian: Matched
    tilted: Tilted
    variance: Array  # of each cell, but not below `NARROWEST`


def propagate(
    likelihood: Likelihood,
    prior: Penalty[Any],
    start: Gaussian[Any] | None,
    tolerance: float,
    error: float,
) -> FixedPoint:
    """Until the moments agree to `tolerance` standard deviations, with integrals good to `error`.

    `start`, a Gaussian at other parameters, saves sweeps and leaves the result as it is.
    """
    if start is not None and (likelihood.family.log_concave or start.likelihood is likelihood):
        with suppress(NumericalError, np.linalg.LinAlgError):  # it was too far away
            return _Sweeps(likelihood, prior, start, error).run(tolerance)
    mode = find_mode(likelihood, prior, None, 1e-2)
    return _Sweeps(likelihood, prior, mode, error).run(tolerance)


class _Sweeps:
    """The sites are two rows: their slopes at `reference`, and their curvatures."""

    def __init__(
        self, likelihood: Likelihood, prior: Penalty[Any], start: Gaussian[Any], error: float
    ) -> None:
        self.likelihood, self.prior, self.start, self.error = likelihood, prior, start, error
        # A site stands for the likelihood, so it stays where it is in the whole predictor.
        self.reference = start.g + likelihood.turn - start.likelihood.turn
        self.x, self.g = start.x, prior.predictor(start.x)
        self.grid: Grid | None = None

    def run(self, tolerance: float) -> FixedPoint:
        informed, concave = self.likelihood.informed, self.likelihood.family.log_concave
        sites = np.array([self.start.slope, np.maximum(self.start.factor.W, 0)]) * informed
        mixer, gap, stalls = _Anderson(), np.inf, 0
        for _ in range(MAX_SWEEPS):
            try:
                factor, tilted, c = self._tilt(sites)
            except np.linalg.LinAlgError:
                sites = mixer.retreat(sites)
                continue
            (tilted, gap), before = self._resolved(tilted, c, tolerance), gap
            stalls += before / 1.2 < gap < ROUNDING
            if gap < tolerance or (stalls > 3 and gap < ROUNDING):
                return self._finish(factor, tilted, c)
            dW = 1 / tilted.variance - 1 / c
            ds = tilted.mean / tilted.variance + dW * (self.g - self.reference)
            sites = mixer.advance(sites, np.array([ds, dW]) * informed, c, gap)
            if concave:  # then only rounding and extrapolation make a curvature negative
                sites[1] = np.maximum(sites[1], 0)
        raise NotConvergedError(f"expectation propagation did not converge in {MAX_SWEEPS} sweeps")

    def _tilt(self, sites: Array) -> tuple[Any, Tilted, Array]:
        prior, (slope, W), earlier = self.prior, sites, self.start.factor
        same = earlier.prior is prior and np.array_equal(earlier.W, W)
        factor = earlier if same else prior.factor(W)
        c = np.maximum(factor.variance, NARROWEST / (1 + np.abs(W)))
        if not self.likelihood.family.log_concave and (W * c).max() > 1 + ROUNDING:
            raise np.linalg.LinAlgError("a cavity has a negative variance")
        self.x = self.x + factor.step(self.x, slope - W * (self.g - self.reference))
        self.g = g = prior.predictor(self.x)
        if self.grid is None:
            window, sd = Window.around(g, np.sqrt(c), self.error), np.sqrt(c)
            if (last := getattr(self.start, "window", None)) is not None:
                window = Window(g + sd * last.low, g + sd * last.high, last.nodes)
            self.grid = Grid(self.likelihood, window)
        cavity = Cavity(g, slope - W * (g - self.reference), np.maximum(1 / c - W, 0))
        return factor, Tilted(self.grid, cavity), c

    def _resolved(self, tilted: Tilted, c: Array, tolerance: float) -> tuple[Tilted, float]:
        """On nodes that are good enough for the gap in the moments that is left, and that gap."""
        for _ in range(MAX_GRIDS):
            gaps = np.maximum(np.abs(tilted.mean) / np.sqrt(c), np.abs(tilted.variance / c - 1) / 2)
            gap = float(gaps[self.likelihood.informed].max(initial=0))
            rough = min(gap**2 / 100, 1e-3) if gap > tolerance else 0
            if tilted.error <= max(rough, self.error):
                return tilted, gap
            self.grid = Grid(self.likelihood, tilted.window(self.error))
            tilted = Tilted(self.grid, tilted.cavity)
        raise NumericalError("the likelihood of a site has no finite integral")

    def _finish(self, factor: Any, tilted: Tilted, c: Array) -> FixedPoint:
        likelihood, x, g, sd = self.likelihood, self.x, self.g, np.sqrt(c)
        terms = (tilted.log_integral - np.log(2 * np.pi * c) / 2)[likelihood.informed]
        joint = float(terms.sum()) - self.prior.penalty(x, g) + likelihood.constant
        window = tilted.window(self.error)
        window = Window((window.low - g) / sd, (window.high - g) / sd, window.nodes)
        return FixedPoint(
            Matched(likelihood, x, g, tilted.cavity.slope, joint, factor, window), tilted, c
        )


class _Anderson:
    """Damped steps, and near the fixed point the combination of them with the least residual."""

    def __init__(self) -> None:
        self.damping, self.size = 0.9, np.inf
        self.last: Array | None = None
        self.steps: list[Array] = []
        self.ends: list[Array] = []

    def advance(self, sites: Array, step: Array, c: Array, gap: float) -> Array:
        scale = np.array([np.sqrt(c), c / 2])
        size, before = float(np.linalg.norm(step * scale)), self.size
        if gap > LINEAR or size > 2 * before:
            self.steps, self.ends = [], []
            # Strongly correlated cells all answer the same residual, and overshoot together.
            self.damping = max(0.6 * self.damping, 0.05) if size > before else self.damping
        self.last, self.size, end = sites, size, sites + self.damping * step
        self.steps, self.ends = [*self.steps[-MEMORY:], step], [*self.ends[-MEMORY:], end]
        if len(self.steps) == 1:
            return end.copy()
        residuals = (np.array(self.steps) * scale).reshape(len(self.steps), -1)
        changes = residuals[:-1] - residuals[-1]
        gram = changes @ changes.T
        gram[np.diag_indices(len(gram))] *= 1 + 1e-10
        mix = np.linalg.solve(gram + 1e-300 * np.eye(len(gram)), changes @ residuals[-1])
        return end - np.tensordot(mix, np.array(self.ends[:-1]) - end, 1)

    def retreat(self, sites: Array) -> Array:
        """Half way back from sites that give no Gaussian."""
        if self.last is None:
            raise np.linalg.LinAlgError("the first sites give no Gaussian")
        self.steps, self.ends, self.damping = [], [], max(0.6 * self.damping, 0.05)
        return (self.last + sites) / 2
