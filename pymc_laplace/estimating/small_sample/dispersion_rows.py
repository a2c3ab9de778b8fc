"""Degrees of freedom for the coefficients of a dispersion, from the rows that decide them.

Such an estimate is about sum(a_i e_i), for skewed scores e_i. Its tail is that of a mean of
sum(a^2)^2 / sum(a^4) rows, and one of those goes to the mean response.
"""

import numpy as np

from pymc_laplace.core.columns import column_norms, row_space
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Problem

LEVERAGE = 1e-3  # all the rows with less leave over a thousand df


class DispersionRows:
    """`directions` are columns in z that move the rows' predictors by orthonormal vectors."""

    def __init__(self, problem: Problem, z: Array) -> None:
        locations, blocks = problem.locations, []
        steps = np.eye(len(z))[:, locations.of_dispersions]
        for t, marginal in enumerate(problem.marginals if steps.size else ()):
            slopes = locations.slopes(z, steps, t, locations.dispersions(t))
            blocks += [x.T[marginal.response.active] for x in slopes]
        X = np.vstack([np.zeros((0, steps.shape[1])), *blocks])
        basis = (
            row_space(X / column_norms(X))[0] / column_norms(X)[:, None] if X.size else steps[:0].T
        )
        self.directions, rows = steps @ basis, X @ basis
        self._rows = rows[np.sum(rows**2, axis=1) > LEVERAGE]

    def df(self, slopes: Array) -> Array:
        """Of estimates with these rows of slopes along the directions."""
        df, moved = np.full(len(slopes), np.inf), slopes.any(axis=1)
        squares = (self._rows @ (slopes[moved].T / column_norms(slopes[moved].T))) ** 2
        with np.errstate(divide="ignore"):
            df[moved] = np.maximum(1 / np.sum(squares**2, axis=0) - 1, 1)
        return df
