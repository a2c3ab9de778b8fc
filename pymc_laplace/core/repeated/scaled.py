"""Coefficients with their own scales, which are independent or follow an autoregression."""

import numpy as np

from pymc_laplace.core.priors.base import Precision, SparsePrior
from pymc_laplace.core.repeated.series import Series
from pymc_laplace.core.types import Array, Arrays


class Scaled(SparsePrior):
    """`sd * x`, with one sd or k. If `serial`, rho follows, and corr(x_i, x_j) = rho**|i - j|."""

    def __init__(self, k: int, serial: bool) -> None:
        self.shape, self.series = (k,), Series(np.arange(k)[:, None]) if serial else None

    @property
    def lags(self) -> tuple[float, ...]:
        return (1.0,) if self.series else ()

    @property
    def entries(self) -> tuple[Array, Array]:
        each = np.arange(self.size)
        later = each[:0] if self.series is None else self.series.later
        return np.append(each, later), np.append(each, later - 1)

    def loading(self, params: Arrays) -> Array:
        return np.reshape(params[0], (-1, 1)) * np.ones((self.size, 1))

    def precision(self, params: Arrays) -> Precision:
        k, shape = self.size, np.shape(params[0])

        def sd_bar(loading_bar: Array) -> Array:
            return loading_bar.reshape(*shape, -1).sum(axis=-1)

        if self.series is None:
            return Precision(np.ones(k), 0.0, lambda loading_bar, *_: (sd_bar(loading_bar),))
        diagonal, links, logdet, rho_bar = self.series.precision(float(params[1]))

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            # An entry below the diagonal stands for its mirror too.
            return sd_bar(loading_bar), np.asarray(rho_bar(Q_bar[:k], 2 * Q_bar[k:], logdet_bar))

        return Precision(np.append(diagonal, links), logdet, pullback)
