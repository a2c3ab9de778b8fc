"""What stands behind a `Fit`, for the modules that build on one."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pymc_laplace.core.ep.propagation import Matched
from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.declaring.observed import ObservedGLMM
from pymc_laplace.estimating.estimate import Estimate, Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.ladder import Verdict
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.estimating.refinement import FieldError
from pymc_laplace.estimating.small_sample.errors import SmallSampleUncertainty
from pymc_laplace.estimating.small_sample.freedom import Freedom
from pymc_laplace.estimating.small_sample.maximum import (
    RestrictedEstimator,
    RestrictedInformation,
    is_uncertain,
)
from pymc_laplace.estimating.uncertainty.identifiability import Identifiability
from pymc_laplace.estimating.uncertainty.information import Information
from pymc_laplace.estimating.uncertainty.wald import Uncertainty
from pymc_laplace.tables.labels import shown


class Solution:
    verdict: Verdict | None = None  # on the methods, if they were chosen by method="auto"
    field_error: FieldError | None = None  # once it has been measured
    legacy = False  # whether it was stored in format 1, whose predictions it keeps

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self.estimate, self.problem = estimator, estimate, estimator.problem
        self.graph, self.settings, self.z = self.problem.graph, estimator.settings, estimate.z
        self._gaussians: dict[int, Gaussian[SparseHessian]] = {}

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
    def information(self) -> Information:
        return Information(self.estimator, self.estimate)

    @cached_property
    def identifiability(self) -> Identifiability:
        return Identifiability(self.information)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.identifiability, self.graph)

    @cached_property
    def _restricted(self) -> RestrictedSolution | str | None:
        """Or why there is none, or None if none is needed."""
        if not self.settings.small_sample or not is_uncertain(self.identifiability):
            return None
        if self.estimate.failure or self.identifiability.unbounded:
            return "the search found no maximum"
        with blas_threads(large=True):
            try:
                restricted = RestrictedSolution.around(self)
                failure = restricted.estimate.failure
            except NumericalError as error:
                failure = str(error)
        if failure is None:
            return restricted
        warn(
            "Standard errors and intervals take the variances as known, and so may be too narrow. "
            f"The restricted likelihood could not be maximised, because {failure}. Use "
            "confint('bootstrap') or pml.sample, or accept that with small_sample=False."
        )
        return "the restricted likelihood could not be maximised"

    @property
    def restricted(self) -> RestrictedSolution | None:
        """The maximum of the restricted likelihood, if the errors come from that."""
        return None if isinstance(self._restricted, str) else self._restricted

    @property
    def allowance(self) -> str:
        """What became of the estimated variances, in one line."""
        if self.restricted:
            return "errors allow for estimated variances: restricted likelihood, Satterthwaite's df"
        if isinstance(self._restricted, str):
            return f"errors are asymptotic, since {self._restricted}"
        if self.settings.small_sample:
            return "errors need no allowance for estimated variances"
        return "errors are asymptotic, and take the variances as known (small_sample=False)"

    @cached_property
    def reported(self) -> Uncertainty:
        """That which users see. The search and its checks measure by `uncertainty`."""
        if (restricted := self.restricted) is None:
            return self.uncertainty
        wide = SmallSampleUncertainty(self.uncertainty, restricted.uncertainty, restricted.freedom)
        if (lost := wide.arbitrary & ~self.uncertainty.unidentified).any():
            warn(
                f"The error of {shown(np.array(self.graph.labels)[lost].tolist(), 4)} has no "
                "bound. It rests on a variance that the restricted likelihood says nothing of, as "
                "when the coefficients fit every group's mean. Drop that effect, or those terms."
            )
        return wide

    def likelihood(self, submodel: int) -> Likelihood:
        return self.problem.marginals[submodel].likelihood(self.params[submodel])

    def weights(self, glmm: ObservedGLMM) -> Array:
        """Of its rows, with 0 for those that do not count."""
        return glmm.weights(self.problem.marginals, self.params)

    def marginal(self, submodel: int, at_mode: bool = False) -> Marginal:
        """By the fit's method, or by one whose Gaussian is centred at the mode."""
        marginal = self.problem.marginals[submodel]
        return marginal.with_method(Laplace()) if at_mode else marginal

    def gaussian(self, submodel: int, at_mode: bool = False) -> Gaussian[SparseHessian]:
        """The method's approximation of a GLMM's effects, at the estimate."""
        if submodel not in self._gaussians:
            self._gaussians[submodel] = self.marginal(submodel).approximation(self.params[submodel])
        if at_mode and isinstance(self._gaussians[submodel], Matched):
            return self.marginal(submodel, at_mode).approximation(self.params[submodel])
        return self._gaussians[submodel]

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


class RestrictedSolution(Solution):
    """The maximum of a fit's likelihood with the adjustment that restricts it."""

    estimator: RestrictedEstimator

    def __init__(self, estimator: RestrictedEstimator, estimate: Estimate, fit: Solution) -> None:
        super().__init__(estimator, estimate)
        self.fit = fit

    @classmethod
    def around(cls, fit: Solution) -> RestrictedSolution:
        estimator = RestrictedEstimator(fit.identifiability)
        return cls(estimator, estimator.near(fit.identifiability), fit)

    @cached_property
    def information(self) -> RestrictedInformation:
        return RestrictedInformation(self.estimator, self.estimate)

    @cached_property
    def identifiability(self) -> Identifiability:
        identifiability = Identifiability(self.information)
        identifiability.open_directions = self.fit.identifiability.open_directions
        return identifiability

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Coefficients keep the fit's estimates as their centres, unless a bound is near."""
        problem, fit = self.problem, self.fit
        kept = (problem.predictor.mean & ~problem.glm.edged) | self.estimator.adjustment.locations
        kept &= ~(self.estimate.boundary | fit.estimate.boundary)
        return Uncertainty(self.identifiability, self.graph, np.where(kept, fit.z - self.z, 0.0))

    @property
    def freedom(self) -> Freedom:
        return self.information.freedom

    def unbent(self) -> Solution:
        """Without the bend in the adjustment, which would cut a profile short."""
        if np.isinf(self.estimator.adjustment.growth):
            return self
        estimator = copy.copy(self.estimator)
        estimator.adjustment = copy.copy(estimator.adjustment)
        estimator.adjustment.growth = np.inf
        return RestrictedSolution(estimator, estimator.local(self.z), self.fit)

    def maximised(self, start: Array | None = None) -> Solution:
        if start is None:
            return self
        return RestrictedSolution(self.estimator, self.estimator.local(start), self.fit)


class Fitted(Protocol):
    """A result of `pml.fit`, as the functions that take one see it."""

    _solution: Solution


def solution_of(fit: Fitted, argument: str = "fit") -> Solution:
    if not isinstance(solution := getattr(fit, "_solution", None), Solution):
        raise TypeError(f"`{argument}` must be a result of pml.fit, not {type(fit).__name__}.")
    return solution
