"""A map that gives standard normal coefficients the skewness of their likelihood.

Let the log-density be -e'e / 2 + sum(d3 f^3 / 6 + d4 f^4 / 24), with f = F e of variance v. To
first order in d3, that is the law of e + F' (d3 (f^2 / 6 + v / 3)) for a standard normal e. A
linear term gives it the covariance that it has to second order.
"""

import numpy as np

from pymc_laplace.core.types import Array

ROWS, ROWS_EACH = 200, 50  # the most that are kept, and for each coefficient
PROBES = 500  # draws, for the covariance of the quadratic term


class Skewness:
    """From the rows' `F`, and their third and fourth derivatives."""

    def __init__(self, F: Array, d3: Array, d4: Array) -> None:
        v, size = np.sum(F**2, axis=1), F.shape[1]
        mean = d3 * v @ F / 2
        # Rows are kept with chances in proportion to their sizes, and stand for the others.
        sizes, count = np.abs(d3) * v**1.5, ROWS + ROWS_EACH * size
        chances = 1.0 * (sizes > 0)
        if len(d3) > count:
            chances = np.minimum(count * sizes / (sizes.sum() or 1.0), 1)
        kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        self.F, self.d3 = F[kept], d3[kept] / chances[kept]
        expected = self.d3 * v[kept] @ self.F / 6
        self.shift = mean - expected
        quadratic = self._quadratic(np.random.default_rng(0).normal(size=(PROBES, size))) - expected
        lacking = F.T * (d4 * v / 2 + d3 * (F @ mean)) @ F + 8 * quadratic.T @ quadratic / PROBES
        self.linear = np.eye(size) + lacking / 2

    def _quadratic(self, e: Array) -> Array:
        chunks = np.array_split(e, len(e) * len(self.F) // 1_000_000 + 1)
        bent = self.d3[:, None] * self.F / 6
        return np.vstack([(x @ self.F.T) ** 2 @ bent for x in chunks])

    def __call__(self, e: Array) -> Array:
        """Of each row."""
        return e @ self.linear + self.shift + self._quadratic(e)

    def jacobian(self, e: Array) -> tuple[Array, float, Array]:
        """At one point: that matrix, the logarithm of its determinant, and the gradient of this."""
        F = self.F
        J = self.linear + F.T * (self.d3 * (F @ e) / 3) @ F
        leverages = np.sum(F @ np.linalg.inv(J) * F, axis=1)
        return J, float(np.linalg.slogdet(J)[1]), self.d3 * leverages @ F / 3
