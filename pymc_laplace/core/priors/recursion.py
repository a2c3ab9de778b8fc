"""Autoregressions of any order that start from independent values, as PyMC's series do.

Each has x_t = start_t w_t for t < p, and after that x_t = sum_k rho_k x_(t - k) + sigma e_t. With B
the unit lower band of that recursion, x = sigma u + H (start w). Here u is the series that starts
from zeros, and H the first p columns of inv(B). So a sigma of zero is an ordinary point.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.linalg import matmul, mirror
from pymc_laplace.core.priors.base import Covariance, Precision, SparsePrior
from pymc_laplace.core.types import Array, Arrays

GROWTH = 1e6  # of a start; beyond it, the two terms of x cancel and leave too few digits


class Recursion(SparsePrior):
    """`sigma` has an entry for each series, and `rho` and `start` a row of p for each.

    The variables of a series are w, and then u from time p on.
    """

    quick_covariance = True

    def __init__(self, series: int, times: int, order: int) -> None:
        self.shape, self.order, self.series = (series * times,), order, series
        self.block, self.time = np.divmod(position := np.arange(series * times), times)
        self.later = self.time >= order
        self.index = np.column_stack([position, (position - self.time)[:, None] + np.arange(order)])
        # Entry [k, j] of a band is B[j + k, j].
        reached = self.time + np.arange(order + 1)[:, None]
        self.inside = (order <= reached) & (reached < times)
        self.inside[0] = True
        self.linked = self.inside & self.later
        self.linked[0] = True

    @cached_property
    def entries(self) -> tuple[Array, Array]:  # type: ignore[override]
        lag, column = np.nonzero(self.linked)
        return column + lag, column

    def _band(self, rho: Array) -> Array:
        return np.vstack([np.ones(self.size), -rho[self.block].T]) * self.inside

    def _solve(self, band: Array, right: Array, trans: str = "N") -> Array:
        return lapack.dtbtrs(band, right, uplo="L", trans=trans, diag="U")[0]

    def _responses(self, band: Array, impulses: Array) -> Array:
        responses = self._solve(band, impulses)
        if not np.abs(responses).max() < GROWTH:
            raise NumericalError("an autoregression explodes")
        return responses

    def _starts(self, band: Array) -> Array:
        return self._responses(band, 1.0 * (self.time[:, None] == np.arange(self.order)))

    def _by_series(self, values: Array) -> Array:
        return values.reshape(self.series, -1, *values.shape[1:]).sum(axis=1)

    def _band_bar(self, band: Array, responses: Array, bar: Array) -> Array:
        """From the adjoint of `responses`, which are inv(B) times constants."""
        back = self._solve(band, bar, trans="T")
        lags = range(self.order + 1)
        return -np.array([(np.roll(back, -k, axis=0) * responses).sum(axis=1) for k in lags])

    def _rho_bar(self, band_bar: Array) -> Array:
        return -self._by_series((band_bar * self.inside)[1:].T)

    def loading(self, params: Arrays) -> Array:
        sigma, rho, start = params
        H = self._starts(self._band(rho))
        return np.column_stack([sigma[self.block] * self.later, H * start[self.block]])

    def precision(self, params: Arrays) -> Precision:
        _, rho, start = params
        band = self._band(rho)
        b, Q = band * self.linked, np.zeros(band.shape)
        pairs = [(lag, k) for lag in range(len(b)) for k in range(lag, len(b))]
        for lag, k in pairs:  # Q = B' B, for the B of u
            Q[lag] += b[k] * np.roll(b[k - lag], -lag)

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            bar, b_bar = np.zeros((2, *b.shape))
            bar[self.linked] = Q_bar
            bar[1:] *= 2
            for lag, k in pairs:
                b_bar[k] += bar[lag] * np.roll(b[k - lag], -lag)
                b_bar[k - lag] += np.roll(bar[lag] * b[k], lag)
            H, H_bar = self._starts(band), loading_bar[:, 1:]
            band_bar = b_bar * self.linked + self._band_bar(band, H, H_bar * start[self.block])
            sigma_bar = self._by_series(loading_bar[:, 0] * self.later)
            return sigma_bar, self._rho_bar(band_bar), self._by_series(H_bar * H)

        return Precision(Q[self.linked], 0.0, pullback)

    def covariance(self, params: Arrays) -> Covariance:
        sigma, rho, start = params
        band, scale = self._band(rho), sigma[self.block]
        scale[~self.later] = start.ravel()
        inverse = self._responses(band, np.eye(self.size))

        def pullback(K_bar: Array) -> Arrays:
            root_bar = 2 * matmul(mirror(K_bar), inverse * scale)
            bar = (root_bar * inverse).sum(axis=0)
            rho_bar = self._rho_bar(self._band_bar(band, inverse, root_bar * scale))
            return self._by_series(bar * self.later), rho_bar, bar[~self.later].reshape(start.shape)

        return Covariance(blas.dsyrk(1.0, inverse * scale, lower=1), pullback)
