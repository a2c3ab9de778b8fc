"""Minus the Hessian of a log-likelihood, by differences of its analytic gradient."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array

STEP = 1e-3
STIFF = 100.0  # below this curvature, the error of that step hides nothing


def curvature(
    score: Callable[[Array, Array], Array], w: Array, gaps: Array, boundary: Array, quadratic: Array
) -> tuple[Array, Array]:
    """The matrix, and the error of each coordinate's part in it.

    `score(w, which)` gives the gradient that the marked coordinates belong to. `gaps` are their
    distances from a boundary, on which the ones in `boundary` lie. Along the `quadratic` ones
    a forward difference is enough, at half the cost.
    """
    rows = np.zeros((len(w), len(w)))

    def difference(which: Array, steps: Array) -> Array:
        forward = which & quadratic
        here = score(w, forward) if forward.any() else None
        for k in np.flatnonzero(which):
            own = np.arange(len(w)) == k
            step = steps[k] * own
            centre = w + 2 * step * boundary
            with suppress(NumericalError):  # next to a place where the likelihood does not exist
                behind, width = (here, 1) if forward[k] else (score(centre - step, own), 2)
                rows[k] = (behind - score(centre + step, own)) / (width * steps[k])
        # The likelihood is even in a coordinate around its boundary, so its cross terms vanish.
        return (rows + rows.T) / 2 * (np.outer(~boundary, ~boundary) | np.eye(len(w), dtype=bool))

    # No difference reaches across a boundary, where ELA's fixed draws leave a kink.
    steps = np.where(boundary, STEP, np.clip(np.abs(gaps) / 100, 1e-8, STEP))
    matrix = difference(np.ones(len(w), bool), steps)
    size = np.abs(matrix.diagonal())
    error, stiff = 2e-5 * size, ~boundary & (size > STIFF)
    scaled = matrix[np.ix_(stiff, stiff)] / np.sqrt(np.outer(size[stiff], size[stiff]))
    if stiff.any() and np.linalg.eigvalsh(scaled)[0] < 1e-3:
        # A narrow valley, as for a random slope on a calendar year, needs finer steps. What then
        # hides a flat floor is the slope left by the search, times the bend of the valley.
        matrix = difference(stiff, np.minimum(steps, 3e-3 / np.sqrt(np.maximum(size, STIFF))))
        left = 4 * np.linalg.norm(score(w, stiff)[stiff])
        error[stiff] = np.minimum(error, 1e-8 * size + left)[stiff]
    return matrix, error
