"""Correlated coefficients, and an independent copy of them for each group."""

import numpy as np

from pymc_laplace.core.designs import Design, in_each_copy
from pymc_laplace.core.linalg import mirror
from pymc_laplace.core.priors.base import Covariance, Extension, Innovations, Precision, SparsePrior
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays


class Coefficients(SparsePrior):
    """k values `chol @ x`, for standard normal x. There are k of those too, or else `rank`."""

    def __init__(self, k: int, rank: int | None = None) -> None:
        self.shape, self.variables = (k,), rank or k
        self.index = np.tile(np.arange(self.variables), (k, 1))

    def loading(self, params: Arrays) -> Array:
        return params[0]

    def precision(self, params: Arrays) -> Precision:
        return Precision(np.ones(self.variables), 0.0, lambda loading_bar, *_: (loading_bar,))

    def covariance(self, params: Arrays) -> Covariance:
        (chol,) = params
        return Covariance((chol @ chol.T).T, lambda K_bar: (2 * mirror(K_bar) @ chol,))


class Scalar(SparsePrior):
    """`sigma * x`, for one standard normal x."""

    shape, quick_covariance = (1,), True

    def loading(self, params: Arrays) -> Array:
        return np.reshape(params[0], (1, 1))

    def precision(self, params: Arrays) -> Precision:
        return Precision(np.ones(1), 0.0, lambda loading_bar, *_: (loading_bar.sum(),))

    def covariance(self, params: Arrays) -> Covariance:
        return Covariance(self.loading(params) ** 2, lambda K_bar: (2 * params[0] * K_bar.sum(),))


class Copies(SparsePrior):
    """One for each of the sorted whole numbers `keys`. All have the same parameters.

    The design of new rows may reach past its values, into further copies.
    """

    def __init__(self, inner: SparsePrior, keys: Array, structured: bool = False) -> None:
        self.one_group, self.structured = inner, structured
        self.inner, self.keys, self.count, k = inner, keys, len(keys), inner.size
        self.group_size, self.variables = inner.variables, self.count * inner.variables
        self.shares_root = isinstance(inner, Coefficients) and inner.variables == k
        self.shape = (self.count, k) if k > 1 else (self.count,)
        self.block = np.arange(self.count).repeat(k)
        self.index = self._in_each(inner.index)

    def _in_each(self, variables: Array) -> Array:
        return in_each_copy(variables, self.inner.variables, self.count)

    @property
    def entries(self) -> tuple[Array, Array]:
        rows, cols = self.inner.entries
        return self._in_each(rows), self._in_each(cols)

    @property
    def lags(self) -> tuple[float, ...]:
        return self.inner.lags

    def position(self, keys: Array) -> Array:
        """The copy of each key. Those above the last one count on from it."""
        return np.searchsorted(self.keys, keys) + np.maximum(keys - self.keys[-1] - 1, 0)

    def loading(self, params: Arrays) -> Array:
        return self.inner.loading(params)[None].repeat(self.count, 0).reshape(self.index.shape)

    def precision(self, params: Arrays) -> Precision:
        one, count = self.inner.precision(params), self.count

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            by_copy = loading_bar.reshape(count, *self.inner.index.shape), Q_bar.reshape(count, -1)
            return one.pullback(by_copy[0].sum(0), by_copy[1].sum(0), count * logdet_bar)

        return Precision(one.Q[None].repeat(count, 0).ravel(), count * one.logdet, pullback)

    def covariance(self, params: Arrays) -> Covariance:
        one, K = self.inner.covariance(params), np.zeros((self.size, self.size), order="F")
        values = np.arange(self.size).reshape(self.count, -1)
        blocks = values[:, :, None], values[:, None]
        K[blocks] = one.K
        return Covariance(K, lambda bar: one.pullback(np.asfortranarray(bar[blocks].sum(axis=0))))

    def conditional(self, params: Arrays, new: Design) -> Extension:
        if new.size == self.size:
            return super().conditional(params, new)
        copy, k = np.divmod(np.arange(new.size), self.inner.size)
        unseen, K = copy >= self.count, self.inner.matrix(params)
        loading = np.where(unseen[:, None], 0.0, self.inner.loading(params)[k])
        index = self.index[np.where(unseen, k, np.arange(new.size))]
        return Extension(index, loading, unseen, lambda i, j: K[k[i], k[j]] * (copy[i] == copy[j]))

    def innovations(self, new: Design) -> Innovations | None:
        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            extra = (new.size - self.size) // self.inner.size
            values = self.inner.draw(params, rng, extra * draws).reshape(-1, extra, draws)
            return values.swapaxes(0, 1).reshape(-1, draws)

        return draw if new.size > self.size else None
