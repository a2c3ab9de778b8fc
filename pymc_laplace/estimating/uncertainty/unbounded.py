"""Binary responses that do not bound the scale of their effects.

Beside huge effects the link is a step. The likelihood then has a finite limit as the coefficients
and the standard deviations grow together, and may rise all the way to it.
"""

from dataclasses import dataclass

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.estimate import Estimate, Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.search.latent_scale import is_binary, scaled, total_sd

STEP_SD = 10.0  # beside effects this large, the logistic noise is 3% of the variance
LEVEL = 0.05  # a loss from doubling the scale, which is three quarters of that at infinity


@dataclass(frozen=True)
class Unbounded:
    sd: float  # at which the likelihood was found to be level
    direction: Array  # in z, at the estimate


def unbounded_scales(estimator: Estimator, estimate: Estimate) -> list[Unbounded]:
    problem, unbounded = estimator.problem, []
    for submodel, marginal in enumerate(problem.marginals):
        if marginal.spec.method.has_false_maxima or not is_binary(marginal):
            continue
        judge, top = _without_false_maximum(estimator, estimate, submodel)
        sd = total_sd(problem, submodel, top.z)
        if sd > STEP_SD and _is_level(judge, top, submodel):
            direction = scaled(problem, submodel, estimate.z, 1.1) - estimate.z
            unbounded.append(Unbounded(sd, direction))
    return unbounded


def _without_false_maximum(
    estimator: Estimator, estimate: Estimate, submodel: int
) -> tuple[Estimator, Estimate]:
    """Draws and nodes miss more of the integral as the effects grow, so EP judges large ones."""
    problem = estimator.problem
    marginals = list(problem.marginals)
    if total_sd(problem, submodel, estimate.z) < marginals[submodel].spec.method.trusted_sd:
        return estimator, estimate
    marginals[submodel] = marginals[submodel].with_method(EP())
    judge = Estimator(problem.with_marginals(marginals), Settings(estimator.restricted))
    try:
        return judge, judge.local(estimate.z)
    except NumericalError:
        return estimator, estimate


def _is_level(estimator: Estimator, estimate: Estimate, submodel: int) -> bool:
    problem, z = estimator.problem, estimate.z
    try:
        doubled = scaled(problem, submodel, z, 2.0)
        if total_sd(problem, submodel, doubled) < 1.5 * total_sd(problem, submodel, z):
            return False  # a prior's support bounds it
        here, there = (estimator.function(estimator.counted, at).value(at) for at in (z, doubled))
    except NumericalError:
        return estimate.failure is not None
    return there > here - LEVEL
