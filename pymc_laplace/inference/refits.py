"""The same fit to other responses, for the bootstrap and for cross-validation."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.estimating.solution import Solution

VAGUE = 0.5  # a relative standard error


def refit(solution: Solution, responses: Sequence[Array], afresh: bool = False) -> Solution:
    """The estimate that `fit` would give, or a `NumericalError`.

    One run from the fit's own estimate finds it where the likelihood has one clear peak.
    Elsewhere, or if asked `afresh`, it takes the whole search.
    """
    problem = solution.problem.with_responses(responses)
    found = solution.refit(problem, None if afresh else solution.z)
    if not afresh and (found.estimate.failure or _may_have_rivals(solution, found)):
        both = found, solution.refit(problem)
        found = max(both, key=lambda own: (not own.estimate.failure, own.estimate.value))
    if found.estimate.failure:
        raise NumericalError(found.estimate.failure)
    return found


def _may_have_rivals(solution: Solution, found: Solution) -> bool:
    """Whether a higher peak may share out the variation among the scales in another way."""
    if np.sum(~solution.problem.predictor.mean) < 2:
        return False
    known, scales = solution.information, solution.problem.scales
    # These coordinates are about logarithms.
    spread = np.linalg.norm(known.root[known.coordinates.is_single], axis=1)
    vague = spread.max() > VAGUE or solution.uncertainty.flat.any() or known.boundary.any()
    multimodal = any(size.role.multimodal for size in scales.sizes)
    return bool(
        vague or multimodal or found.estimate.boundary.any() or _on_plateau(found.problem, found.z)
    )


def _on_plateau(problem: Problem, z: Array) -> bool:
    """Whether a range has lost its hold on the likelihood, so that a local search proves little."""
    scales = problem.scales
    logs, sizes = scales.log_sizes(z), scales.sizes
    fields = {(sizes[i].submodel, sizes[i].effect) for i in scales.spans}
    vanished = any(
        (size.submodel, size.effect) in fields and size.role.share == 1 and not size.is_range
        for size, tiny in zip(sizes, logs < problem.starts.log_targets - 9, strict=True)
        if tiny
    )
    return vanished or scales.range_out_of_bounds(z)


def describe_failures(reasons: Iterable[str], total: int, what: str) -> str:
    counts = Counter(reasons)
    causes = "; ".join(f"{count} because {reason}" for reason, count in counts.most_common(3))
    return f"{counts.total()} of {total} {what} failed and were left out: {causes}."
