"""The same fit to other responses, for the bootstrap and for cross-validation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.estimation import Estimate, Estimator
from pymc_laplace.fitting.solution import Solution

VAGUE = 0.5  # a relative standard error


def solution_of(fit: Any, argument: str = "fit") -> Solution:
    if not isinstance(solution := getattr(fit, "_solution", None), Solution):
        raise TypeError(f"`{argument}` must be a result of pml.fit, not {type(fit).__name__}.")
    return solution


def refit(solution: Solution, responses: Sequence[Array], afresh: bool = False) -> Estimate:
    """The estimate that `fit` would give, or a `NumericalError`.

    One climb from the fit's own estimate finds it where the likelihood has one clear peak.
    Elsewhere, or if asked `afresh`, it takes the whole search.
    """
    problem = solution.problem.with_responses(responses)
    if afresh:
        estimate = Estimator(problem, solution.settings).run()
    else:
        estimate = solution.refit(problem)
        if estimate.failure or _may_have_rivals(solution, estimate):
            other = Estimator(problem, solution.settings).run()
            estimate = max(estimate, other, key=lambda e: (not e.failure, e.value))
    if estimate.failure:
        raise NumericalError(estimate.failure)
    return estimate


def _may_have_rivals(solution: Solution, estimate: Estimate) -> bool:
    """Whether a higher peak may share out the variation among the scales in another way."""
    if np.sum(~solution.problem.predictor.mean) < 2:
        return False
    known, scales = solution.uncertainty, solution.problem.scales
    # These coordinates are about logarithms.
    spread = np.linalg.norm(known.root[known.coordinates.is_single], axis=1)
    vague = spread.max() > VAGUE or known.flat.any() or known.boundary.any()
    rugged = any(map(scales.rugged, scales.ranges))
    return bool(vague or rugged or estimate.boundary.any() or _on_plateau(estimate))


def _on_plateau(estimate: Estimate) -> bool:
    """Whether a range has lost its hold on the likelihood, so that a local search proves little."""
    starts = estimate.starts
    logs, sizes = starts.scales.log_sizes(estimate.z), starts.scales.sizes
    fields = {(sizes[i].term, sizes[i].effect) for i in starts.spans}
    vanished = any(
        (size.term, size.effect) in fields and size.role.name in ("sigma", "amplitude")
        for size, tiny in zip(sizes, logs < starts.log_targets - 9, strict=True)
        if tiny
    )
    return vanished or starts.strays(estimate.z)


def complaint(solution: Solution, doubts: Sequence[float]) -> str | None:
    """What the first method that doubts its own accuracy has to say."""
    pairs = zip(solution.problem.marginals, doubts, strict=True)
    return next(filter(None, (m.spec.method.complaint(doubt) for m, doubt in pairs)), None)


def describe_failures(reasons: Iterable[str], total: int, what: str) -> str:
    counts = Counter(reasons)
    causes = "; ".join(f"{count} because {reason}" for reason, count in counts.most_common(3))
    return f"{counts.total()} of {total} {what} failed and were left out: {causes}."
