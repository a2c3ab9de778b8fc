"""How far a maximum of the likelihood would move under other likelihoods."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.fading import term_sizes
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.methods.laplace2 import Laplace2
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.ladder import SEVERE, Methods, Trial, Verdict, judge
from pymc_laplace.estimating.search.bfgs import bfgs
from pymc_laplace.estimating.search.false_maxima import is_diffuse
from pymc_laplace.estimating.search.multistart import Attempt
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import Score

NEAR = 0.01  # a gain that is left, in log-likelihood: a step of a seventh of a standard error


def newton_step(solution: Solution, marginals: list[Marginal]) -> tuple[Array, list[Result]]:
    """How far one step of these likelihoods moves each reported value, and their results."""
    at = solution.uncertainty
    score = Score(at, solution.estimator.counted.with_marginals(marginals))
    dw = np.zeros(len(at.w))
    # Under REML the coefficients follow the dispersion.
    for own in (~at.integrated, at.integrated):
        dw += at.own_root @ (score(at.w + np.clip(dw, -1, 1), own) @ at.own_root)
    return at.slopes @ dw, score.functions[0].results or score.functions[1].results


def in_standard_errors(solution: Solution, moves: Array) -> Array:
    se = solution.uncertainty.se
    return moves / np.where(se > 0, se, np.inf)


class Maximum(Trial):
    """Each run of a new search is added to `log`."""

    def __init__(self, solution: Solution, log: list[Attempt]) -> None:
        self.solution, self.log = solution, log
        self.marginals, self.reml = solution.estimator.counted.marginals, solution.settings.reml

    @cached_property
    def sound(self) -> bool:
        solution, estimator = self.solution, self.solution.estimator
        if solution.problem.accuracy_warnings(solution.estimate.error_estimates):
            return False
        if not estimator.is_first_order:
            return True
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
        found = estimator.local(solution.z) if self.sound else estimator.wide()
        return Maximum(Solution(estimator, found), self.log)


def first_order_bias(solution: Solution) -> Verdict:
    """A bias that grows with a scale outruns Newton's step, so a long one is followed further."""
    trial, at = Maximum(solution, []), solution.uncertainty
    verdict = judge(trial, [m.spec.method.first_order for m in trial.marginals])
    if not SEVERE / 3 < verdict.error <= SEVERE:
        return verdict
    estimator, coordinates, free = solution.estimator, at.coordinates, ~at.integrated
    covariance = (at.own_root @ at.own_root.T)[np.ix_(free, free)]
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


def may_be_severely_biased(solution: Solution) -> bool:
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
    if sum(sizes) < SEVERE / 4:  # so small a term cannot tilt the likelihood that far
        return False
    if any(m.spec.family.smoothness < Laplace2.derivatives for m in marginals):
        return True
    second = [
        m.with_method(Laplace2("diagonal")) if k else m
        for m, k in zip(marginals, rough, strict=True)
    ]
    problem = estimator.counted.with_marginals(second)
    function, modes = estimator.function(problem, z), function.results
    if not solution.settings.reml:  # under which a method chooses what the mode is of
        function.results = modes
    slope = function(z)[1]
    faded = problem.accuracy_warnings(function.error_estimates)
    return bool(faded) or slope @ spread @ slope > (SEVERE / 2) ** 2
