"""A smooth or a walk of order 2 has no linear part. A score test shows when `eta` lacks it too."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtr

from pymc_laplace.core.columns import column_norms
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution

CLEAR = 3.5  # standard errors, which chance reaches once in two thousand fits
COPIES = 20  # whose slopes are compared, at two solves each


def missing_trends(solution: Solution) -> Iterator[Finding]:
    predictor = solution.problem.predictor
    for t, marginal in enumerate(solution.problem.marginals):
        if marginal.is_coupled:  # the score below is for the coefficients of one predictor
            continue
        effects = marginal.spec.names, marginal.layout.structures, solution.params[t].effects
        for name, structure, params in zip(*effects, strict=True):
            prior, design = structure.prior, structure.design.given(params)
            if not prior.base.is_smooth or not (along := prior.base.trends(prior.places).T).size:
                continue
            along = along - along.mean(axis=1, keepdims=True)
            X = np.nan_to_num(predictor.jacobian(solution.z, predictor.mean)[predictor.rows(t)])
            line = np.column_stack(list(map(design.apply, along)))
            copies = _copies(prior.group)
            with marginal.working():
                mode = solution.gaussian(t, at_mode=True)
                (common, count), chi2, df = _score(mode, X, line), 0.0, 0
                if len(copies) > 1:  # beside a level for each, so that only their slopes count
                    X = np.column_stack([X, line, *map(design.apply, copies)])
                    lines = np.column_stack([design.apply(c * x) for c in copies for x in along])
                    chi2, df = _score(mode, X, lines)
            start = f"The effect {name!r} has no linear part, and neither has `eta`"
            if df and chdtrc(df, chi2) < 2 * ndtr(-CLEAR):
                cause = (
                    f"{start} for each of its copies, but their slopes differ, with a chi-squared "
                    f"of {chi2:.3g} on {df} degrees of freedom."
                )
                remedy = "Add its `x` or `time` to `eta`, with a coefficient for each copy."
                yield Finding("trend", cause, remedy)
            elif count and chdtrc(count, common) < 2 * ndtr(-CLEAR):
                cause = f"{start}, but the data show one, at {np.sqrt(common):.3g} standard errors."
                remedy = "Add its `x` or `time` to `eta`, with a coefficient"
                if len(along) > 1:
                    remedy += " for each column, and in a tensor product for their products"
                yield Finding("trend", cause, f"{remedy}.")


def _copies(group: Array) -> list[Array]:
    """For each of the independent copies with the most values, 1 at those and 0 elsewhere."""
    return [1.0 * (group == k) for k in np.argsort(-np.bincount(group), kind="stable")[:COPIES]]


def _score(mode: Gaussian[SparseHessian], X: Array, lines: Array) -> tuple[float, int]:
    """The statistic and its degrees of freedom for these columns, beside those of X.

    The effects are integrated out.
    """
    _, d1, d2 = mode.likelihood.rows(mode.g, 2)
    X, lines = X / column_norms(X), lines / column_norms(lines)
    left = lines - X @ np.linalg.lstsq(X, lines, rcond=None)[0]
    basis, sizes, _ = np.linalg.svd(left, full_matrices=False)
    if not (count := int((sizes > 1e-6).sum())):
        return 0.0, 0
    X = np.column_stack([X, basis[:, :count]])
    pooled = mode.likelihood.layout.pool(wX := -d2 * X.T)
    explained = [mode.factor.prior.predictor(mode.factor.solve(r)) for r in pooled]
    information, score = wX @ X - pooled @ np.transpose(explained), d1 @ X
    whole, part = (
        score[:k] @ np.linalg.pinv(information[:k, :k], hermitian=True) @ score[:k]
        for k in (None, -count)
    )
    return max(float(whole - part), 0.0), count
