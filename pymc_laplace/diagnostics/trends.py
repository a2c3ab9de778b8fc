"""A smooth or a walk of order 2 has no linear part. A score test shows when `eta` lacks it too."""

from collections.abc import Iterator

import numpy as np

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution

CLEAR = 3.5  # standard errors, which chance reaches once in two thousand fits


def missing_trends(solution: Solution) -> Iterator[Finding]:
    predictor = solution.problem.predictor
    for t, marginal in enumerate(solution.problem.marginals):
        effects = marginal.spec.names, marginal.layout.structures, solution.params[t].effects
        for name, structure, params in zip(*effects, strict=True):
            if not structure.prior.base.lacks_trend:
                continue
            along = structure.prior.places[:, 0]
            line = structure.design.given(params).apply(along - along.mean())
            X = predictor.jacobian(solution.z, predictor.mean)[predictor.rows(t)]
            with marginal.working():
                z = _score(solution.gaussian(t, at_mode=True), np.nan_to_num(X), line)
            if z > CLEAR:
                cause = (
                    f"The effect {name!r} has no linear part, and neither has `eta`, but the data "
                    f"show one, at {z:.3g} standard errors."
                )
                yield Finding("trend", cause, "Add its `x` or `time` to `eta`, with a coefficient.")


def _score(mode: Gaussian[SparsePosterior], X: Array, line: Array) -> float:
    """The statistic for this column, beside those of X, with the effects integrated out."""
    _, d1, d2 = mode.likelihood.rows(mode.g, 2)
    X = X / _norms(X)
    left = line - X @ np.linalg.lstsq(X, line, rcond=None)[0]
    if np.linalg.norm(left) <= 1e-6 * np.linalg.norm(line):
        return 0.0
    X = np.column_stack([X, left / _norms(left)])
    pooled = mode.likelihood.layout.pool(wX := -d2 * X.T)
    explained = [mode.factor.prior.predictor(mode.factor.solve(r)) for r in pooled]
    information, score = wX @ X - pooled @ np.transpose(explained), d1 @ X
    whole, part = (
        score[:k] @ np.linalg.pinv(information[:k, :k], hermitian=True) @ score[:k]
        for k in (None, -1)
    )
    return float(np.sqrt(max(whole - part, 0)))


def _norms(X: Array) -> Array:
    return np.linalg.norm(X, axis=0) + 1e-300
