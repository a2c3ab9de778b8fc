"""What stands behind a `Fit`, for the modules that build on one."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol

from pymc_laplace.core.ep.propagation import Matched
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating.estimate import Estimate, Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.ladder import Verdict
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.estimating.refinement import FieldError
from pymc_laplace.estimating.uncertainty.wald import Uncertainty


class Solution:
    verdict: Verdict | None = None  # on the methods, if they were chosen by method="auto"
    field_error: FieldError | None = None  # once it has been measured
    legacy = False  # whether it was stored in format 1, whose predictions it keeps

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self.estimate, self.problem = estimator, estimate, estimator.problem
        self.graph, self.settings, self.z = self.problem.graph, estimator.settings, estimate.z
        self._gaussians: dict[int, Gaussian[SparsePosterior]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_gaussians": {}}  # their factors are large, and quick to make again

    @cached_property
    def params(self) -> list[Parameters]:
        """Of each GLMM, at the estimate."""
        return self.graph.parameters(self.z)

    @property
    def loglik(self) -> float:
        return float(self.estimate.value - self.graph.log_prior(self.z))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.estimator, self.estimate)

    def likelihood(self, term: int) -> Likelihood:
        return self.problem.marginals[term].likelihood(self.params[term])

    def counted(self, term: int) -> Likelihood:
        """That part of a GLMM whose weights are those of all its rows."""
        return self.likelihood(self.graph.parts(term)[-1])

    def marginal(self, term: int, at_mode: bool = False) -> Marginal:
        """By the fit's method, or by one whose Gaussian is centred at the mode."""
        own = self.problem.marginals[term]
        return own.with_method(Laplace()) if at_mode else own

    def gaussian(self, term: int, at_mode: bool = False) -> Gaussian[SparsePosterior]:
        """The method's approximation of a GLMM's effects, at the estimate."""
        if term not in self._gaussians:
            self._gaussians[term] = self.marginal(term).approximation(self.params[term])
        if at_mode and isinstance(self._gaussians[term], Matched):
            return self.marginal(term, at_mode).approximation(self.params[term])
        return self._gaussians[term]

    def refit(self, problem: Problem, start: Array | None = None) -> Solution:
        """The same kind of fit to a variation of the problem, from `start` or from the data."""
        estimator = Estimator(problem, self.settings)
        return Solution(estimator, estimator.wide() if start is None else estimator.local(start))

    def maximised(self, start: Array | None = None) -> Solution:
        """The likelihood's own maximum, which h-likelihood and the EM algorithms only come near."""
        if start is None and self.settings.algorithm == "quasi-newton":
            return self
        estimator = Estimator(self.problem, Settings(self.settings.restricted))
        return Solution(estimator, estimator.local(self.z if start is None else start))


class Fitted(Protocol):
    """A result of `pml.fit`, as the functions that take one see it."""

    _solution: Solution


def solution_of(fit: Fitted, argument: str = "fit") -> Solution:
    if not isinstance(solution := getattr(fit, "_solution", None), Solution):
        raise TypeError(f"`{argument}` must be a result of pml.fit, not {type(fit).__name__}.")
    return solution
