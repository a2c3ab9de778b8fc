"""A map that gives standard normal coefficients the skewness of their likelihood.

If the log-density is -e'e / 2 + sum(d3 f^3) / 6 with f = F e, then to first order in d3 it is that
of e + F' (d3 (f^2 / 6 + v / 3)) for a standard normal e, where v is the variance of f.
"""

import numpy as np

from pymc_laplace.core.types import Array

ROWS, ROWS_EACH = 200, 50  # the most that are kept, and for each coefficient


class Skewness:
    """From the rows' `F` and their third derivatives."""

    def __init__(self, F: Array, d3: Array) -> None:
        sizes = np.abs(d3) * np.sum(F**2, axis=1) ** 1.5
        # Rows are kept with chances in proportion to their sizes, and stand for the others.
        total, count = sizes.sum(), ROWS + ROWS_EACH * F.shape[1]
        chances = np.minimum(count * sizes / (total or 1.0), 1) if len(d3) > count else sizes > 0
        kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        self.F, self.d3 = F[kept], d3[kept] / chances[kept]
        self.shift = self.d3 * np.sum(self.F**2, axis=1) @ self.F / 3

    def __call__(self, e: Array) -> Array:
        """Of each row."""
        chunks = np.array_split(e, len(e) * len(self.F) // 200_000 + 1)
        bent = self.d3[:, None] * self.F / 6
        return e + self.shift + np.vstack([(x @ self.F.T) ** 2 @ bent for x in chunks])

    def log_volume(self, e: Array) -> tuple[float, Array]:
        """The logarithm of its Jacobian at one point, and the gradient of that."""
        F = self.F
        J = np.eye(len(e)) + F.T * (self.d3 * (F @ e) / 3) @ F
        leverages = np.sum(F @ np.linalg.inv(J) * F, axis=1)
        return float(np.linalg.slogdet(J)[1]), self.d3 * leverages @ F / 3
