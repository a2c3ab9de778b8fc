"""Independent stationary autoregressions of order one, with a value at every time."""

from functools import cached_property

import numpy as np

from pymc_laplace.core.priors.base import Covariance, Precision, SparsePrior
from pymc_laplace.core.repeated.series import Series, lags
from pymc_laplace.core.types import Array, Arrays


class StationarySeries(SparsePrior):
    """Its parameters are the marginal `sigma`, and `rho`."""

    quick_covariance = True

    def __init__(self, series: int, times: int) -> None:
        self.shape, self.series = (series * times,), Series(np.argwhere(np.ones((series, times))))
        self.block = self.series.group

    @property
    def lags(self) -> tuple[float, ...]:
        return (1.0,)

    @property
    def entries(self) -> tuple[Array, Array]:
        diagonal, later = np.arange(self.size), self.series.later
        return np.append(diagonal, later), np.append(diagonal, later - 1)

    def loading(self, params: Arrays) -> Array:
        return np.full((self.size, 1), params[0])

    def precision(self, params: Arrays) -> Precision:
        diagonal, links, logdet, rho_bar = self.series.precision(float(params[1]))

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            slope = rho_bar(Q_bar[: self.size], 2 * Q_bar[self.size :], logdet_bar)
            return loading_bar.sum(), np.asarray(slope)

        return Precision(np.append(diagonal, links), logdet, pullback)

    @cached_property
    def _lags(self) -> tuple[Array, Array]:
        return lags(self.series.labels[:, None], self.series.labels)

    def covariance(self, params: Arrays) -> Covariance:
        (sigma, rho), (same, lag) = params, self._lags
        self.series.precision(float(rho))  # which refuses a rho that is not stationary
        powers = np.arange(lag.max() + 1)

        def pullback(K_bar: Array) -> Arrays:
            bar = np.bincount(lag.ravel(), (np.tril(K_bar) * same).ravel()) * (2 - (powers == 0))
            slopes = powers * rho ** np.maximum(powers - 1, 0)
            return 2 * sigma * bar @ rho**powers, sigma**2 * bar @ slopes

        return Covariance((sigma**2 * (rho**powers)[lag] * same).T, pullback)
