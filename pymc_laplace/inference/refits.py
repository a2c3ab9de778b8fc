"""The same fit to other responses, for the bootstrap and for cross-validation."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.parallel import Workers

T = TypeVar("T")
R = TypeVar("R")

VAGUE = 0.5  # a relative standard error


def refit(solution: Solution, responses: Sequence[Array], afresh: bool = False) -> Solution:
    """The estimate that `fit` would give, or a `NumericalError`.

    One run from the fit's fit estimate finds it where the likelihood has one clear peak.
    Elsewhere, or if asked `afresh`, it takes the whole search.
    """
    problem = solution.problem.with_responses(responses).remembering()
    refitted = solution.refit(problem, None if afresh else solution.z)
    if not afresh and (refitted.estimate.failure or _may_have_rivals(solution, refitted)):
        both = refitted, solution.refit(problem)
        refitted = max(both, key=lambda fit: (not fit.estimate.failure, fit.estimate.value))
    if refitted.estimate.failure:
        raise NumericalError(refitted.estimate.failure)
    return refitted


def _may_have_rivals(solution: Solution, refitted: Solution) -> bool:
    """Whether a higher peak may share out the variation among the scales in another way."""
    if np.sum(~solution.problem.predictor.mean) < 2:
        return False
    known, scales = solution.information, solution.problem.scales
    # These coordinates are about logarithms.
    spread = np.linalg.norm(known.root[known.coordinates.is_single], axis=1)
    vague = spread.max() > VAGUE or solution.uncertainty.flat.any() or known.boundary.any()
    multimodal = any(size.role.multimodal for size in scales.sizes)
    on_boundary = refitted.estimate.boundary.any()
    return bool(vague or multimodal or on_boundary or _on_plateau(refitted.problem, refitted.z))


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


@dataclass(frozen=True)
class Attempts(Generic[R]):
    """The results of tasks, and why the others failed, both by the task's number."""

    results: dict[int, R]
    failures: pd.Series

    def describe_failures(self, what: str) -> str:
        counts, total = Counter(self.failures), len(self.results) + len(self.failures)
        causes = "; ".join(f"{count} because {reason}" for reason, count in counts.most_common(3))
        return f"{counts.total()} of {total} {what} failed and were left out: {causes}."


def attempt_each(
    function: Callable[[T], R],
    tasks: Sequence[T],
    title: str,
    n_jobs: int | None,
    progressbar: bool,
) -> Attempts[R]:
    """A task fails by a `NumericalError`."""
    with Workers(partial(_attempt, function), n_jobs, progressbar) as workers:
        outcomes = dict(enumerate(workers.map(tasks, title)))
    failures = {k: reason for k, reason in outcomes.items() if isinstance(reason, str)}
    results = {k: result for k, result in outcomes.items() if not isinstance(result, str)}
    return Attempts(results, pd.Series(failures, dtype=object, name="reason"))


def _attempt(function: Callable[[T], R], task: T) -> R | str:
    try:
        return function(task)
    except NumericalError as error:
        return str(error)
