"""Independent copies of any sparse prior, and the correlated coefficients that groups copy."""

import numpy as np

from pymc_laplace.core.designs import Design
from pymc_laplace.core.linalg import mirror
from pymc_laplace.core.priors.base import Covariance, Extension, Innovations, Precision, SparsePrior
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays


class Coefficients(SparsePrior):
    """`chol @ x`, for k standard normal x."""

    def __init__(self, k: int) -> None:
        self.shape, self.index = (k,), np.tile(np.arange(k), (k, 1))

    def loading(self, params: Arrays) -> Array:
        return params[0]

    def precision(self, params: Arrays) -> Precision:
        return Precision(np.ones(self.size), 0.0, lambda loading_bar, *_: (loading_bar,))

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

    def __init__(self, inner: SparsePrior, keys: Array) -> None:
        self.inner, self.keys, self.count = inner, keys, len(keys)
        self.shape = (self.count, inner.size) if inner.size > 1 else (self.count,)
        self.variables, self.singular = self.count * inner.variables, inner.singular
        self.group_size = None if inner.constraints else inner.variables
        self.index = self._repeated(inner.index, inner.variables)
        self.block = self._repeated(inner.block, inner.block.max() + 1)
        self.constraints = tuple(
            own.shifted(copy * inner.variables)
            for own in inner.constraints
            for copy in range(self.count)
        )

    def _repeated(self, numbers: Array, step: int) -> Array:
        return np.add.outer(step * np.arange(self.count), numbers).reshape(-1, *numbers.shape[1:])

    def _copied(self, values: Array) -> Array:
        return values[None].repeat(self.count, axis=0).reshape(-1, *values.shape[1:])

    def position(self, keys: Array) -> Array:
        """The copy of each key. Those above the last one count on from it."""
        return np.searchsorted(self.keys, keys) + np.maximum(keys - self.keys[-1] - 1, 0)

    @property
    def entries(self) -> tuple[Array, Array]:
        rows, cols = (self._repeated(own, self.inner.variables) for own in self.inner.entries)
        return rows, cols

    def loading(self, params: Arrays) -> Array:
        return self._copied(self.inner.loading(params))

    def precision(self, params: Arrays) -> Precision:
        one, count = self.inner.precision(params), self.count

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            loading_bar = loading_bar.reshape(count, self.inner.size, -1).sum(axis=0)
            return one.pullback(
                loading_bar, Q_bar.reshape(count, -1).sum(axis=0), count * logdet_bar
            )

        return Precision(self._copied(one.Q), count * one.logdet, pullback)

    def covariance(self, params: Arrays) -> Covariance:
        one, K = self.inner.covariance(params), np.zeros((self.size, self.size), order="F")
        own = np.arange(self.size).reshape(self.count, -1)
        blocks = own[:, :, None], own[:, None]
        K[blocks] = one.K
        return Covariance(K, lambda bar: one.pullback(np.asfortranarray(bar[blocks].sum(axis=0))))

    def conditional(self, params: Arrays, new: Design) -> Extension:
        if new.size == self.size:
            return super().conditional(params, new)
        copy, own = np.divmod(np.arange(new.size), self.inner.size)
        unseen, K = copy >= self.count, self.inner.matrix(params)
        loading = self.inner.loading(params)[own] * ~unseen[:, None]
        index = self.index[np.where(unseen, own, np.arange(new.size))]
        return Extension(
            index, loading, unseen, lambda i, j: K[own[i], own[j]] * (copy[i] == copy[j])
        )

    def innovations(self, new: Design) -> Innovations | None:
        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            extra = (new.size - self.size) // self.inner.size
            values = self.inner.draw(params, rng, extra * draws).reshape(-1, extra, draws)
            return values.swapaxes(0, 1).reshape(-1, draws)

        return draw if new.size > self.size else None
