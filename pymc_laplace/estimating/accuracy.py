"""How far a maximum of the likelihood would move under other likelihoods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.fading import term_sizes
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.methods.laplace2 import Laplace2
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.estimate import Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.ladder import BIASED, SEVERE, Methods, Trial, Verdict, judge
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.estimating.refinement import FieldError, measure
from pymc_laplace.estimating.search.bfgs import bfgs
from pymc_laplace.estimating.search.false_maxima import is_diffuse
from pymc_laplace.estimating.search.multistart import Attempt
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.information import Score

NEAR = 0.01  # a gain that is left, in log-likelihood: a step of a seventh of a standard error
SCREEN = 100  # draws of ELA, where it stands in for the second order
VANISHED = 9.0  # a standard deviation this far below its start, in logarithms, is zero


def search(
    problem: Problem, settings: Settings, start: Mapping[str, Any], log: list[Attempt]
) -> Solution:
    """The whole search, and again in other charts if it ends where one is nearly singular."""
    before = -np.inf
    while True:
        estimator = Estimator(problem.remembering(), settings, log)
        estimate = estimator.wide(start)
        graph = problem.graph.around(estimate.z)
        if graph is problem.graph or not estimate.value > before + tuning.FREE_FALL:
            return Solution(estimator, estimate)
        before, start = estimate.value, problem.graph.natural(estimate.z)
        problem = Problem(graph).with_fields(problem.marginals)


def newton_step(solution: Solution, marginals: list[Marginal]) -> tuple[Array, list[Result]]:
    """How far one step of these likelihoods moves each reported value, and their results."""
    at = solution.information
    score = Score(at, solution.estimator.counted.with_marginals(marginals))
    dw = np.zeros(len(at.w))
    # Under REML the coefficients follow the dispersion.
    for group in (~at.integrated, at.integrated):
        dw += at.inverse_root @ (score(at.w + np.clip(dw, -1, 1), group) @ at.inverse_root)
    return solution.uncertainty.slopes @ dw, score.maximised.results or score.plain.results


def in_standard_errors(solution: Solution, moves: Array) -> Array:
    se = solution.uncertainty.se
    return moves / np.where(se > 0, se, np.inf)


class Maximum(Trial):
    """Each run of a new search is added to `log`. `start` holds the user's values."""

    def __init__(
        self, solution: Solution, log: list[Attempt], start: Mapping[str, Any] | None = None
    ) -> None:
        self.solution, self.log, self.start = solution, log, start or {}
        self.marginals, self.reml = solution.estimator.counted.marginals, solution.settings.reml

    @cached_property
    def sound(self) -> bool:
        solution, estimator = self.solution, self.solution.estimator
        if solution.problem.accuracy_warnings(solution.estimate.error_estimates):
            return False
        if not estimator.is_first_order:
            return True
        if solution.estimate.failure and solution.problem.is_coupled:
            return False
        return not is_diffuse(estimator.function(estimator.counted, solution.z), solution.z)

    def shifts(self, methods: Methods) -> Array:
        moves, results = newton_step(self.solution, self.changed(methods))
        for method, result in zip(methods, results, strict=False):
            if method and method.accuracy_warning(result.error_estimate):
                raise NumericalError("that method is itself in doubt here")
        return in_standard_errors(self.solution, moves)

    def under(self, methods: Methods) -> Maximum:
        solution = self.solution
        pairs = zip(solution.problem.marginals, methods, strict=True)
        problem = solution.problem.with_marginals([m.with_method(b) if b else m for m, b in pairs])
        estimator = Estimator(problem, solution.settings, self.log)
        estimate = estimator.local(solution.z) if self.sound else estimator.wide()
        return Maximum(Solution(estimator, estimate), self.log, self.start)

    @property
    def params(self) -> list[Parameters]:
        return self.solution.params

    def field_shifts(self, marginals: Sequence[Marginal]) -> tuple[Array, float]:
        solution, estimate = self.solution, self.solution.estimate
        plain = solution.estimator.is_first_order and solution.settings.algorithm == "quasi-newton"
        if plain and not (self.reml or estimate.failure):  # then the estimate is where steps end
            before = np.zeros(()), estimate.value - solution.graph.extra_terms(solution.z)[0]
        else:
            before = self._first_order_step(self.marginals)
        solution.information.inverse_root  # noqa: B018  (the last use of its own factors)
        solution.problem.highest.close()
        moves, loglik = self._first_order_step(marginals)
        return in_standard_errors(solution, moves - before[0]), loglik - before[1]

    def _first_order_step(self, marginals: Sequence[Marginal]) -> tuple[Array, float]:
        moves, results = newton_step(self.solution, [m.with_method(Laplace()) for m in marginals])
        return moves, sum(result.value for result in results)

    def on(self, marginals: Sequence[Marginal], afresh: bool) -> Maximum:
        solution = self.solution
        # Its own marginals may leave out rows, which those of the problem must keep.
        pairs = zip(solution.problem.marginals, marginals, strict=True)
        problem = solution.problem.with_fields([m.with_priors(n.layout.priors) for m, n in pairs])
        if afresh:
            refitted = search(problem, solution.settings, self.start, self.log)
        else:
            estimator = Estimator(problem.remembering(), solution.settings, self.log)
            refitted = Solution(estimator, estimator.wide(near=solution.z))
        return Maximum(refitted, self.log, self.start)

    def distance(self, other: Maximum) -> Array:
        before, after = (t.solution.graph.natural_flat(t.solution.z) for t in (self, other))
        with np.errstate(invalid="ignore"):  # a value may be infinite in both
            return np.nan_to_num(in_standard_errors(other.solution, after - before))

    def vanished(self, submodel: int, effect: int) -> bool:
        problem = self.solution.problem
        tiny = problem.scales.log_sizes(self.solution.z) < problem.starts.log_targets - VANISHED
        return any(
            (size.submodel, size.effect) == (submodel, effect)
            and not (size.is_range or size.role.nugget)
            for size in compress(problem.scales.sizes, tiny)
        )

    @property
    def degenerate(self) -> bool:
        estimate = self.solution.estimate
        return bool(
            estimate.failure or estimate.boundary.any() or self.solution.uncertainty.flat.any()
        )


def field_error(solution: Solution) -> FieldError | None:
    """None if it has no approximate field. A fit from a file of format 1 measures it here."""
    if solution.field_error is None:
        solution.field_error = measure(Maximum(solution, []))
    return solution.field_error


def first_order_bias(solution: Solution) -> Verdict:
    """A bias that grows with a scale outruns Newton's step, so a long one is followed further."""
    trial, at = Maximum(solution, []), solution.information
    verdict = judge(trial, [m.spec.method.first_order for m in trial.marginals])
    if not BIASED / 2 < verdict.error <= SEVERE:
        return verdict
    estimator, coordinates, free = solution.estimator, at.coordinates, ~at.integrated
    covariance = (at.inverse_root @ at.inverse_root.T)[np.ix_(free, free)]
    if verdict.error**2 * covariance.diagonal()[coordinates.is_single[free]].max(initial=0) < 0.01:
        return verdict
    problem = estimator.counted.with_marginals(trial.changed(verdict.methods))
    function = estimator.function(problem, solution.z)
    with suppress(NumericalError):
        function.centre(solution.z)
        top = bfgs(
            coordinates.pulled(function), at.w, coordinates.is_single, NEAR, covariance, free
        )
        before, after = map(solution.graph.natural_flat, (solution.z, coordinates.to_z(top.w)))
        verdict = Verdict(verdict.methods, in_standard_errors(solution, after - before))
    return verdict


def may_be_biased(solution: Solution, tolerance: float) -> bool:
    """A screen for a first-order fit, which costs about two evaluations and no Hessian.

    It takes a step of the diagonal second order, with the curvature that the search learnt.
    """
    estimator, z, spread = solution.estimator, solution.z, solution.estimate.rough_covariance
    marginals = estimator.counted.marginals
    rough = [m.spec.method.first_order and not m.spec.family.gaussian for m in marginals]
    if spread is None or not any(rough):
        return False
    function = estimator.function(estimator.counted, z)
    function.value(z, 1e-4)
    with np.errstate(all="ignore"):
        pairs = zip(function.results, rough, strict=True)
        sizes = [term_sizes(result.gaussian).sum() for result, marked in pairs if marked]
    # So small a term cannot tilt the likelihood that far, unless it lacks mixed derivatives.
    if sum(sizes) < tolerance / 4 and not solution.problem.is_coupled:
        return False
    if any(m.spec.family.smoothness < Laplace2.derivatives for m in marginals):
        return True
    second = [
        m.with_method(ELA(SCREEN) if m.is_coupled else Laplace2("diagonal")) if k else m
        for m, k in zip(marginals, rough, strict=True)
    ]
    problem = estimator.counted.with_marginals(second)
    function, modes = estimator.function(problem, z), function.results
    if not solution.settings.reml:  # under which a method chooses what the mode is of
        function.results = modes
    slope = function(z)[1]
    faded = problem.accuracy_warnings(function.error_estimates)
    return bool(faded) or slope @ spread @ slope > (tolerance / 2) ** 2
