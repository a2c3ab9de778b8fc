"""From a prepared model to its estimate, by ML or REML and by any of the algorithms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.bounds import FAR
from pymc_laplace.fitting.false_maxima import is_diffuse
from pymc_laplace.fitting.problem import Function, Objective, Problem
from pymc_laplace.fitting.restricted import Cubature, restricted_likelihood, shared_entries
from pymc_laplace.fitting.search import Optimum, Search, rough_value, screen
from pymc_laplace.fitting.starts import Starts

ALGORITHMS = ("quasi-newton", "h-likelihood", "aemg", "mcemg")
MAX_ROUNDS = 50


@dataclass(frozen=True)
class Settings:
    restricted: Array  # the entries of z that REML integrates out; none under ML
    algorithm: str = "quasi-newton"
    seed: int | None = None  # of "mcemg"

    @property
    def reml(self) -> bool:
        return bool(self.restricted.any())


@dataclass(frozen=True)
class Estimate:
    z: Array
    value: float  # what was maximised: the restricted likelihood under REML, with any priors
    boundary: Array  # the entries of z that lie on a boundary
    failure: str | None  # why it did not converge
    doubts: tuple[float, ...]  # the method's, for each GLMM
    starts: Starts
    covariance: Array | None = None  # of z, from an algorithm that has its own


class Estimator:
    """`fixed` marks entries of z to hold at their start, as a profile does."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        near: Array | None = None,
        fixed: Array | None = None,
    ) -> None:
        self.settings, self.near = settings, near
        self.starts = starts = Starts(problem, near)
        self.free = np.ones(problem.graph.size, bool) if fixed is None else ~fixed
        self.restricted = settings.restricted & self.free
        self.problem = problem
        if settings.reml and starts.glm.directions(self.restricted).separated.size:
            # Under a flat prior those rows have no finite integral, and they say nothing else.
            rows = (
                starts.glm.perfect[problem.predictor.rows(t)] for t in range(len(problem.marginals))
            )
            responses = (m.data.y for m in problem.marginals)
            kept = [np.where(r, np.nan, y) for r, y in zip(rows, responses, strict=True)]
            self.problem = problem.with_responses(kept)
        self.first_order = self.problem.with_method(Laplace())
        self.is_first_order = all(type(m.spec.method) is Laplace for m in problem.marginals)

    def function(self, problem: Problem, z: Array, among: Array | bool = True) -> Function:
        """What the dispersion maximises, if only the coefficients `among` these are integrated."""
        if not (entries := self.restricted & among).any():
            return Objective(problem)
        return restricted_likelihood(self.starts, problem, entries, z)

    def run(self, start: Mapping[str, Any] | None = None, wide: bool = False) -> Estimate:
        """From the data, from the user's values, or from `near`: locally, unless `wide`."""
        free = self.free & ~self.restricted
        if self.near is not None and not wide:
            z = self._with_glm_directions(self.near)
        else:
            # A grid holds only near its centre, so the wide search maximises over shared ones.
            shared = shared_entries(self.problem, self.restricted)
            function = self.function(self.first_order, self.starts.reference, ~shared)
            z, others = (self.near, []) if self.near is not None else screen(self.starts, function)
            z, graph = self._with_glm_directions(z), self.problem.graph
            if start:
                given = graph.to_z(start, base=z)
                function.value(given)  # a start that cannot be evaluated is an error
                others = [np.nan_to_num(given, posinf=FAR, neginf=-FAR), *others]
                z = z if rough_value(function, z) > -np.inf else others.pop(0)
            optimum = Search(self.starts, function, z, free | shared).wide(z, others)
            if (
                self.is_first_order
                and self.settings.algorithm == "quasi-newton"
                and not shared.any()
            ):
                return self._finish(optimum, function, self.problem)
            # A better method must not start in a maximum that only the first order has.
            z = z if is_diffuse(function, optimum.z) else optimum.z
        if self.settings.algorithm == "h-likelihood":
            return self._h_likelihood(z)
        if self.settings.algorithm != "quasi-newton":
            from pymc_laplace.fitting.em_gradient import em_gradient

            return em_gradient(self, z)
        return self._finish(*self._local(z, free), self.problem)

    def _with_glm_directions(self, z: Array) -> Array:
        """The search leaves separated coefficients where they start, so those must be the GLM's."""
        mean, glm = self.problem.predictor.mean & self.free, self.starts.glm
        if self.near is None or not glm.perfect.any() or not glm.directions(mean).separated.size:
            return z
        return np.where(mean, glm.z, z)

    def _local(self, z: Array, free: Array) -> tuple[Optimum, Function]:
        function = self.function(self.problem, z)
        for _ in range(MAX_ROUNDS):
            before = function.value(z) if isinstance(function, Cubature) else 0.0
            optimum = Search(self.starts, function, z, free).local(z)
            if not isinstance(function, Cubature):
                return optimum, function
            z = optimum.z
            function.centre(z)
            if optimum.top.value - before < 1e-7:
                return replace(optimum, top=replace(optimum.top, value=function.value(z))), function
        return _failed(optimum, "the nodes for the coefficients did not settle"), function

    def _coefficients(self, problem: Problem, z: Array, which: Array) -> Optimum:
        return Search(self.starts, Objective(problem), z, which).local(z)

    def _finish(self, optimum: Optimum, function: Function, coefficients: Problem) -> Estimate:
        """Under REML the coefficients are then fitted by ML at that dispersion (Han and Lee)."""
        z, value, failure, graph = (
            optimum.z,
            optimum.top.value,
            optimum.top.failure,
            self.problem.graph,
        )
        if not self.is_first_order:
            function.value(z)
        doubts = tuple(result.doubt for result in function.results)
        if self.restricted.any():
            last = self._coefficients(coefficients, z, self.restricted)
            value += graph.log_prior(last.z) - graph.log_prior(z)
            z, failure = last.z, failure or last.top.failure
        if names := graph.outside(z):
            failure = f"the maximum lies where the prior of {names[0]!r} has no density"
        boundary = np.zeros(len(z), bool)
        boundary[optimum.coordinates.single] = optimum.boundary[: optimum.coordinates.count]
        return Estimate(z, value, boundary, failure, doubts, self.starts)

    def _h_likelihood(self, z: Array) -> Estimate:
        """In turn, the dispersion by the chosen method and the coefficients by the first order."""
        mean = self.problem.predictor.mean & self.free
        for _ in range(MAX_ROUNDS):
            optimum, function = self._local(z, self.free & ~mean)
            before = Objective(self.first_order).value(optimum.z)
            last = self._coefficients(self.first_order, optimum.z, mean)
            z = last.z
            if last.top.value - before < 1e-9:
                return self._finish(optimum, function, self.first_order)
        stuck = f"the coefficients and the dispersion still moved after {MAX_ROUNDS} rounds"
        return self._finish(_failed(optimum, stuck), function, self.first_order)


def estimate(
    problem: Problem, settings: Settings, start: Mapping[str, Any] | None
) -> tuple[Estimator, Estimate]:
    """An approximate effect is chosen again for each estimate, until it suits the last one."""
    estimator, found = _search(problem, settings, start)
    problem, earlier = estimator.problem, list[Problem]()
    while (suited := problem.adapted(found.z)) is not problem:
        if any(other.adapted(found.z) is other for other in earlier):
            break  # the estimate lies between two, and either serves
        earlier.append(problem)
        problem, estimator = suited, Estimator(suited, settings, near=found.z)
        found = estimator.run(wide=True)
    return estimator, found


def _search(
    problem: Problem, settings: Settings, start: Mapping[str, Any] | None
) -> tuple[Estimator, Estimate]:
    """The whole search, and again in other charts if it ends where one is nearly singular."""
    before = -np.inf
    while True:
        estimator = Estimator(problem, settings)
        found = estimator.run(start)
        graph = problem.graph.around(found.z)
        if graph is problem.graph or not found.value > before + 1e-6:
            return estimator, found
        before, start = found.value, problem.graph.natural(found.z)
        problem = Problem(graph).with_marginals(problem.marginals)


def _failed(optimum: Optimum, reason: str) -> Optimum:
    return replace(optimum, top=replace(optimum.top, failure=reason))
