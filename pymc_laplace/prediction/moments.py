"""The predictor at the points, given the data, at one value of the parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.indexing import sorted_unique
from pymc_laplace.core.loadings import Loadings, StateCovariance, kriging_weights
from pymc_laplace.core.solvers.pattern import Pattern
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.points import Points
from pymc_laplace.progress import track

METHODS = ("corrected", "mode", "evangelou")
PRECISION = 1e-7  # of the mode at a posterior draw
ENTRIES = 300_000  # of the arrays of one chunk, which then stay in the processor's cache


def check_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {list(METHODS)}.")


@dataclass(frozen=True)
class Moments:
    """A normal predictor. `inflation` is the factor on the mean's correction for skewness."""

    mean: Array
    variance: Array
    inflation: Array | float = 1.0


class Conditional:
    """The Gaussian approximation at z, and what it says about the points."""

    def __init__(self, points: Points, z: Array, gaussian: Gaussian[SparsePosterior]) -> None:
        self.points, self.z, self.params, self.gaussian = points, z, points.parameters(z), gaussian
        self.posterior, self.prior = gaussian.factor, gaussian.factor.prior
        self.effects = self.params.effects

    @classmethod
    def at(cls, points: Points, z: Array, near: Conditional | None) -> Conditional:
        start = None if near is None else near.gaussian
        return cls(points, z, points.marginal.approximation(points.parameters(z), start, PRECISION))

    @cached_property
    def weights(self) -> Array:
        return kriging_weights(self.prior, self.gaussian.x)

    @cached_property
    def correction(self) -> Array:
        return kriging_weights(self.prior, self.gaussian.shift)

    def loadings(self, chunk: slice) -> Loadings:
        rows = chunk.stop - chunk.start
        return Loadings.at(self.prior, rows, self.points.designs(self.z, chunk), self.effects)

    @cached_property
    def _widths(self) -> tuple[int, int]:
        """How many sparse and dense variables a point loads on."""
        first = self.loadings(slice(0, 1))
        return first.index.shape[1], sum(cross.shape[1] for cross in first.cross.values())

    def chunks(self, within: slice | None = None) -> list[slice]:
        sparse, dense = self._widths
        # A dense effect's products need a few hundred points at once to run at full speed.
        size = ENTRIES // (min(sparse**2 // 2, 4 * sparse + 200) + min(dense, 1000) + 30)
        return self.points.chunks(max(size, 1), within)

    def pattern(self, progressbar: bool) -> Pattern:
        """The solver's pattern, with every pair of variables that one of the points loads on."""
        narrow = self.prior.solver.pattern
        if not self._widths[0]:
            return narrow
        sparse, found, chunks = self.prior.solver.sparse, [narrow.keys], self.chunks()
        for chunk in track(chunks, len(chunks), "Linking the points", progressbar):
            designs = {e: A for e, A in self.points.designs(self.z, chunk).items() if e in sparse}
            loadings = Loadings.at(self.prior, chunk.stop - chunk.start, designs, self.effects)
            found.append(sorted_unique(loadings.couplings.keys(narrow.sparse)))
            if sum(map(len, found)) > 2 * len(found[0]):
                found = [sorted_unique(found)]
        return narrow.widened(found)

    def covariance(self, pattern: Pattern) -> StateCovariance:
        dense = [e for e in self.points.effects if e in self.prior.solver.dense]
        return StateCovariance(self.posterior, pattern, dense)

    def moments(
        self, chunk: slice, loadings: Loadings, covariance: StateCovariance, method: str
    ) -> Moments:
        mean = self.points.eta(self.z, chunk) + loadings.weighted(self.weights)
        t, q = covariance.parts(loadings)
        if method == "mode":
            return Moments(mean, t + q)
        shift = loadings.weighted(self.correction)
        if method == "corrected":
            return Moments(mean + shift, t + q)
        # Evangelou, Zhu and Smith, equations 36 and 37, with t + q where q >= t. At a site of
        # the data t is zero, so that their density does not exist and the default stands.
        apart = t > 1e-8 * (loadings.own + q)
        variance = np.where(apart & (q < t), t / (1 - q / t), t + q)
        inflation = np.where(apart, variance / t, 1.0)
        return Moments(mean + inflation * shift, variance, inflation)
