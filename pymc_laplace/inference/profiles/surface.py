"""The function that a profile maximises, and its maxima under a constraint."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.mode import FULL_PRECISION
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Function, Objective
from pymc_laplace.estimating.search.bfgs import bfgs
from pymc_laplace.estimating.search.coordinates import whitened_basis
from pymc_laplace.estimating.search.multistart import Optimum, Search, settled
from pymc_laplace.estimating.solution import Solution

Tether = Callable[[Array], tuple[float, Array]]


class _Adjusted(Function):
    """l(beta, theta) - max_beta l(beta, theta) + l_R(theta), a likelihood for REML's coefficients.

    Its maximum is the REML fit, and its profile in theta is the restricted likelihood l_R.
    """

    def __init__(self, solution: Solution, restricted: Function) -> None:
        problem, self.entries = solution.problem, solution.estimator.restricted
        self.restricted, self.full, self.best = restricted, Objective(problem), Objective(problem)
        self.basis = whitened_basis(problem, solution.z, self.entries)
        self.top, self.H = solution.z, np.eye(self.basis.shape[1])
        self.estimate = solution.z  # l_R does not depend on beta, but a prior beside it would
        self.results: list[Result] = []

    def centre(self, z: Array) -> bool:
        return self.restricted.centre(z)

    def _maximum(self, z: Array) -> tuple[float, Array]:
        origin, slopes = np.where(self.entries, self.top, z), {}

        def smooth(w: Array) -> tuple[float, Array]:
            value, slopes[w.tobytes()] = self.best(origin + self.basis @ w)
            return value, slopes[w.tobytes()] @ self.basis

        size = self.basis.shape[1]
        top = bfgs(smooth, np.zeros(size), np.zeros(size, bool), 1e-10, self.H)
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


class _Penalised(Function):
    def __init__(self, function: Function, penalty: Tether) -> None:
        self.function, self.penalty = function, penalty
        self.results: list[Result] = []

    def centre(self, z: Array) -> bool:
        return self.function.centre(z)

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
    error_estimates: tuple[float, ...]


class Surface:
    """The likelihood as a function of whatever must vary along with the `involved` entries of z."""

    def __init__(self, solution: Solution, involved: Array) -> None:
        self.solution, estimator = solution, solution.estimator
        self.function = estimator.function(estimator.counted, solution.z)
        self.free = ~estimator.restricted
        if (involved & estimator.restricted).any():
            self.function = _Adjusted(solution, self.function)
            self.free = np.ones(len(involved), bool)

    def maximise(
        self,
        z: Array,
        held: int | None = None,
        penalty: Tether | None = None,
        wide: bool = False,
    ) -> Peak:
        """The maximum from z, with one entry held or a penalty taken off, or `NumericalError`."""
        free = self.free & (np.arange(len(z)) != held)
        function = self.function if penalty is None else _Penalised(self.function, penalty)

        def maximum(start: Array) -> Optimum:
            search = Search(self.solution.problem, function, start, free, [], constrained=True)
            return search.wide(("", start)) if wide and start is z else search.local(start)

        optimum = settled(function, z, maximum)
        if optimum.top.failure:
            raise NumericalError(optimum.top.failure)
        loglik = optimum.top.value + (0.0 if penalty is None else penalty(optimum.z)[0])
        return Peak(optimum.z, loglik, function.error_estimates)
