"""Independent values with unequal standard deviations, which may sum to zero in runs."""

import numpy as np

from pymc_laplace.core.designs import Design
from pymc_laplace.core.factors.constrained import SumToZero
from pymc_laplace.core.linalg import matmul, mirror
from pymc_laplace.core.priors.base import Covariance, Precision, SparsePrior
from pymc_laplace.core.types import Array, Arrays


class Independent(SparsePrior):
    """Value j is `sds[kind[j]] * relative[j] * x[j]`, and the parameters are `(*sds, relative)`.

    With a `run`, each so many of the standard normal x, one after the other, sum to zero.
    """

    def __init__(self, kind: Array, run: int = 0) -> None:
        self.kind, self.shape, position = kind, kind.shape, np.arange(len(kind))
        self.block = position // max(run, 1)
        self.singular, self.group_size = bool(run), None if run else 1
        if run:
            self.constraints = tuple(SumToZero(row, 1.0) for row in position.reshape(-1, run))

    def loading(self, params: Arrays) -> Array:
        return (np.array(params[:-1])[self.kind] * params[-1])[:, None]

    def precision(self, params: Arrays) -> Precision:
        sds, relative = np.array(params[:-1]), params[-1]

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            bar = loading_bar[:, 0]
            return *np.bincount(self.kind, bar * relative, len(sds)), bar * sds[self.kind]

        return Precision(np.ones(self.size), 0.0, pullback)

    def covariance_of(self, params: Arrays, A: Design) -> Covariance:
        """For a basis, without a matrix of terms by terms."""
        if self.singular or 2 * A.index.shape[1] < self.size:
            return super().covariance_of(params, A)
        basis, loading = A.array, self.loading(params)

        def pullback(K_bar: Array) -> Arrays:
            bar = 2 * loading * np.sum(basis * matmul(mirror(K_bar), basis), axis=0)[:, None]
            return self.precision(params).pullback(bar, bar[:0], 0.0)

        return Covariance(matmul(scaled := basis * loading.T, scaled.T), pullback)
