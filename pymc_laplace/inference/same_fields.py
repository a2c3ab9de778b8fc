"""Fits whose default fields were refined to different degrees, brought to the same one."""

from collections.abc import Sequence

from pymc_laplace.core.approximations import vecchia, work
from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.approximation import EXACT, Approximation
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.estimating.accuracy import Maximum
from pymc_laplace.estimating.refinement import ApproximateField, approximate_fields, changed
from pymc_laplace.estimating.solution import Solution

Key = tuple[bytes, bool, bool]


def by_one_approximation(solutions: Sequence[Solution]) -> list[Solution]:
    """Each default field takes the closest approximation that any fit has for its sites.

    The errors of the log-likelihoods are then alike, and drop out of their differences.
    """
    closest: dict[Key, Approximation] = {}
    for solution in solutions:
        for marginal in solution.problem.marginals:
            for prior in filter(lambda prior: prior.base.sites is not None, marginal.layout.priors):
                approximation = prior.approximation or EXACT
                known = closest.setdefault(_key(prior), approximation)
                if approximation.closeness > known.closeness:
                    closest[_key(prior)] = approximation
    return [_refitted(solution, closest) for solution in solutions]


def _key(prior: Prior) -> Key:
    """Its sites, whether it has copies, and whether it may be computed without a mesh."""
    assert prior.base.sites is not None
    return (
        prior.base.sites.tobytes(),
        prior is not prior.base,
        prior.base.mesh is None or prior.base.stationary,
    )


def _refitted(solution: Solution, closest: dict[Key, Approximation]) -> Solution:
    changes: list[tuple[ApproximateField, Approximation]] = []
    for field in approximate_fields(Maximum(solution, [])):
        wanted = closest[_key(field.prior)]
        if not field.automatic or wanted.closeness <= field.approximation.closeness:
            continue
        if wanted.kind == "vecchia":  # each kernel has a metric of its own
            wanted = vecchia(field.prior.base, wanted.neighbors, field.params)
        if work(field.prior, wanted) <= limits.refined_size:
            changes.append((field, wanted))
    if not changes:
        return solution
    problem = solution.problem.with_fields(changed(solution.problem.marginals, changes))
    refitted = solution.refit(problem, solution.z)
    refitted.verdict = solution.verdict
    return refitted
