"""The function that a profile maximises, and its maxima under a constraint."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.mode import FULL_PRECISION
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.coordinates import Coordinates, whitened_basis
from pymc_laplace.fitting.estimation import MAX_ROUNDS, Estimator, Settings
from pymc_laplace.fitting.problem import Function, Objective
from pymc_laplace.fitting.quasi_newton import climb
from pymc_laplace.fitting.restricted import Cubature
from pymc_laplace.fitting.search import Search
from pymc_laplace.fitting.solution import Solution

Penalty = Callable[[Array], tuple[float, Array]]


def maximised(solution: Solution, start: Array | None = None) -> Solution:
    """The likelihood's own maximum, which h-likelihood and the EM algorithms only come near."""
    if start is None and solution.settings.algorithm == "quasi-newton":
        return solution
    settings = Settings(solution.settings.restricted)
    estimator = Estimator(solution.problem, settings, solution.z if start is None else start)
    return Solution(estimator, estimator.run())


class _Adjusted:
    """l(beta, theta) - max_beta l(beta, theta) + l_R(theta), a likelihood for REML's coefficients.

    Its maximum is the REML fit, and its profile in theta is the restricted likelihood l_R.
    """

    def __init__(self, solution: Solution, restricted: Function) -> None:
        problem, self.entries = solution.problem, solution.estimator.restricted
        self.restricted, self.full, self.best = restricted, Objective(problem), Objective(problem)
        self.basis = whitened_basis(solution.estimator.starts, problem, solution.z, self.entries)
        self.top, self.H = solution.z, np.eye(self.basis.shape[1])
        self.estimate = solution.z  # l_R does not depend on beta, but a prior beside it would
        self.results: list[Result] = []

    def _maximum(self, z: Array) -> tuple[float, Array]:
        origin, slopes = np.where(self.entries, self.top, z), {}

        def smooth(w: Array) -> tuple[float, Array]:
            value, slopes[w.tobytes()] = self.best(origin + self.basis @ w)
            return value, slopes[w.tobytes()] @ self.basis

        size = self.basis.shape[1]
        top = climb(smooth, np.zeros(size), np.zeros(size, bool), 1e-10, self.H)
        self.top, self.H = origin + self.basis @ top.w, top.H
        return top.value, slopes[top.w.tobytes()]

    def __call__(self, z: Array) -> tuple[float, Array]:
        best, best_slope = self._maximum(z)
        restricted, restricted_slope = self.restricted(np.where(self.entries, self.estimate, z))
        full, slope = self.full(z)
        self.results = self.full.results
        return full - best + restricted, slope + (restricted_slope - best_slope) * ~self.entries

    def value(self, z: Array, precision: float = FULL_PRECISION) -> float:
        gap = self.full.value(z, precision) - self._maximum(z)[0]
        self.results = self.full.results
        return gap + self.restricted.value(np.where(self.entries, self.estimate, z), precision)


class _Penalised:
    def __init__(self, function: Function, penalty: Penalty) -> None:
        self.function, self.penalty = function, penalty
        self.results: list[Result] = []

    def __call__(self, z: Array) -> tuple[float, Array]:
        (cost, cost_slope), (value, slope) = self.penalty(z), self.function(z)
        self.results = self.function.results
        return value - cost, slope - cost_slope

    def value(self, z: Array, precision: float = FULL_PRECISION) -> float:
        value = self.function.value(z, precision)
        self.results = self.function.results
        return value - self.penalty(z)[0]


@dataclass(frozen=True)
class Peak:
    z: Array
    loglik: float
    doubts: tuple[float, ...]


class Surface:
    """The likelihood as a function of whatever must vary along with the `involved` entries of z."""

    def __init__(self, solution: Solution, involved: Array) -> None:
        self.solution, estimator = solution, solution.estimator
        self.base = self.function = estimator.function(estimator.problem, solution.z)
        self.free = ~estimator.restricted
        if (involved & estimator.restricted).any():
            self.function, self.free = _Adjusted(solution, self.base), np.ones(len(involved), bool)

    def maximise(
        self,
        z: Array,
        held: int | None = None,
        penalty: Penalty | None = None,
        wide: bool = False,
    ) -> Peak:
        """The maximum from z, with one entry held or a penalty taken off, or `NumericalError`."""
        free = self.free & (np.arange(len(z)) != held)
        function = self.function if penalty is None else _Penalised(self.function, penalty)
        cubature = self.base if isinstance(self.base, Cubature) else None
        for _ in range(MAX_ROUNDS):
            if cubature is not None:
                cubature.centre(z)
            before = -np.inf if cubature is None else function.value(z)
            search = self._search(function, z, free)
            optimum = search.wide(z, []) if wide else search.local(z)
            if optimum.top.failure:
                raise NumericalError(optimum.top.failure)
            z, wide = optimum.z, False
            if cubature is None or optimum.top.value - before < 1e-7:
                loglik = optimum.top.value + (0.0 if penalty is None else penalty(z)[0])
                return Peak(z, loglik, tuple(r.doubt for r in function.results))
        raise NumericalError("the nodes for the coefficients did not settle")

    def _search(self, function: Function, z: Array, free: Array) -> Search:
        starts = self.solution.estimator.starts
        search = Search(starts, function, z, free)
        search.tolerance = max(search.tolerance, 1e-7)  # only the value counts, not its place
        if starts.problem.graph.extra is None:
            # The data leave some directions open, but a constraint may need them.
            open_ = starts.glm.directions(free & starts.problem.predictor.mean)
            if open_.collinear.size or open_.separated.size:
                basis = np.hstack([search.coordinates.basis, open_.collinear, open_.separated])
                search.coordinates = Coordinates(starts, z, free, basis)
        return search
