"""The penalised part of a thin plate regression spline in two variables.

As a Gaussian field, the spline has the covariance r^2 log r between contrasts that no plane can
change. This keeps its leading principal components at the knots. So no shift or rotation of the
coordinates changes it, and nor does their common unit.
"""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from pymc_laplace.core.priors.basis import Basis
from pymc_laplace.core.types import Array

KNOTS = 1000  # more change the leading components too little to matter
PIECE = 2_000_000  # distances at a time
TIED = 1e-6  # between eigenvalues, as on a square grid


class ThinPlate(Basis):
    def __init__(self, x: Array, k: int) -> None:
        self.centre = x.mean(axis=0)
        self.radius = np.sqrt(np.mean((x - self.centre) ** 2)) or 1.0
        self.knots = self.trends(x)
        if len(x) < 4 or np.linalg.matrix_rank(self.knots, 1e-7 * np.sqrt(len(x))) < 2:
            raise ValueError(
                "A smooth of two covariates needs 4 distinct points that do not lie on a line. If "
                "the covariates have different units, use a tensor product."
            )
        if len(x) > (most := max(KNOTS, 3 * k)):
            self.knots = self.knots[np.random.default_rng(0).choice(len(x), most, replace=False)]
        n = len(self.knots)
        planes = np.linalg.qr(np.column_stack([np.ones(n), self.knots]))[0]
        K = self._kernel(self.knots)
        K -= planes @ (planes.T @ K)
        K -= K @ planes @ planes.T
        values, vectors = scipy.linalg.eigh(K, subset_by_index=(n - 1 - min(k - 3, n - 3), n - 1))
        # The least is the first to be left out. To keep one of a tie would favour a direction.
        kept = values > max(values[0] * (1 + TIED), 1e-12 * values[-1])
        if not kept.any():
            raise ValueError(f"On these points, k={k} leaves nothing but a plane. Raise it.")
        self.weights = vectors[:, kept] / np.sqrt(values[kept])
        super().__init__(x)

    def _kernel(self, scaled: Array) -> Array:
        squares = cdist(scaled, self.knots, "sqeuclidean")
        return xlogy(squares, squares)

    def trends(self, places: Array) -> Array:
        return (places[:, :2] - self.centre) / self.radius

    def curves(self, x: Array) -> Array:
        pieces = np.array_split(self.trends(x), len(x) * len(self.knots) // PIECE + 1)
        return np.vstack([self._kernel(piece) @ self.weights for piece in pieces])
