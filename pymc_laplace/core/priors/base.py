"""The contract of a prior: a Gaussian with mean zero, given by a covariance or by a precision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design, DesignProduct
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.factors.constrained import ConstrainedPattern, SumToZero
from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.kernels.pairs import Pairs
from pymc_laplace.core.linalg import matmul, mirror
from pymc_laplace.core.roots import Root, square_root
from pymc_laplace.core.types import Array, Arrays

# (the parameters, a dense prior's root, a generator, a count) -> new rows by draws
Innovations = Callable[[Arrays, Root | None, np.random.Generator, int], Array]


@dataclass(frozen=True)
class Covariance:
    """A lower matrix K, and the map from its adjoint, also lower, to those of the parameters."""

    K: Array
    pullback: Callable[[Array], Arrays]


@dataclass(frozen=True)
class Precision:
    """Q on its pattern. `pullback` takes the adjoints of the loading, of Q, and of `logdet`."""

    Q: Array
    logdet: float
    pullback: Callable[[Array, Array, float], Arrays]


@dataclass(frozen=True)
class Extension:
    """New rows as sum(loading * x[index]), plus independent noise of variance `residual`."""

    index: Array
    loading: Array
    residual: Array | float = 0.0


class Prior(ABC):
    """A fit reports its values: one for each site, area or level, or a row of them."""

    shape: tuple[int, ...]
    sites: Array | None = None  # the coordinates of its values, for a field
    stationary = False  # whether it has `pairwise`
    singular = False  # whether its covariance is so for all parameters
    quick_covariance = False  # whether a small one's covariance is quicker than its precision
    group_size: int | None = None  # of its independent groups of variables, if all are alike

    @cached_property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def variables(self) -> int:
        """How many stand for it in the sparse solver."""
        return self.size

    @cached_property
    def block(self) -> Array:
        """Of each value. Different blocks are independent."""
        return np.zeros(self.size, np.intp)

    @abstractmethod
    def covariance(self, params: Arrays) -> Covariance: ...

    @abstractmethod
    def draw(self, params: Arrays, rng: np.random.Generator, draws: int) -> Array:
        """Values by draws."""

    def matrix(self, params: Arrays) -> Array:
        """The covariance, with both of its triangles."""
        return mirror(self.covariance(params).K)

    def pairwise(self, params: Arrays, pairs: Pairs) -> Array:
        """The covariance of any pairs of places."""
        raise NotImplementedError

    def innovations(self, new: Design) -> Innovations | None:
        """Joint draws of what its own values leave open at new rows, if they leave anything."""
        if new.places is not None or new.size > self.size:
            raise NotImplementedError(f"{type(self).__name__} has no joint draws at new places.")
        return None

    def adapted(self, params: Arrays) -> Prior:
        """For an approximate prior, the approximation that suits these parameters."""
        return self

    def misfit(self, params: Arrays) -> Finding | None:
        """What to tell a sampler, which cannot adapt, if this one suits them badly."""
        return None

    def refined(self) -> tuple[Prior, str] | None:
        """For an approximate prior, a closer approximation, and how a user asks for it."""
        return None


class DensePrior(Prior):
    """Its covariance may be singular."""

    def draw(self, params: Arrays, rng: np.random.Generator, draws: int) -> Array:
        T = square_root(self.covariance(params).K, smooth=False).T
        return T @ rng.standard_normal((len(T), draws))

    def cross(self, params: Arrays, new: Design) -> tuple[Array, Array]:
        """The covariance of new rows with its values, and their own variances."""
        K = self.matrix(params)
        return new.matrix @ K, new.variances(K)


class SparsePrior(Prior):
    """Value j is sum(loading[j] * x[index[j]]), where the variables x have a sparse precision.

    Scales live in the loading, so that a scale of zero is an ordinary point.
    """

    constraints: tuple[SumToZero, ...] = ()

    @cached_property
    def index(self) -> Array:
        return np.arange(self.size)[:, None]

    @property
    def entries(self) -> tuple[Array, Array]:
        """The pattern of Q: rows >= cols, with the whole diagonal."""
        return np.arange(self.variables), np.arange(self.variables)

    @abstractmethod
    def loading(self, params: Arrays) -> Array: ...

    @abstractmethod
    def precision(self, params: Arrays) -> Precision: ...

    @cached_property
    def pattern(self) -> ConstrainedPattern:
        rows, cols = self.entries
        analysis = analyse(self.variables, rows, cols)
        return ConstrainedPattern(analysis, rows, cols, list(self.constraints))

    def loading_matrix(self, params: Arrays) -> sparse.csr_array:
        return sparse_rows(self.index, self.loading(params), self.variables)

    def covariance(self, params: Arrays) -> Covariance:
        precision, L = self.precision(params), self.loading_matrix(params)
        factor = self.pattern.factor(precision.Q)
        U = factor.solve(L.T.toarray())

        def pullback(K_bar: Array) -> Arrays:
            UK = matmul(U, mirror(K_bar))
            loading_bar = 2 * np.take_along_axis(UK.T, self.index, axis=1)
            return precision.pullback(loading_bar, -factor.outer(UK, U), 0.0)

        return Covariance(np.asfortranarray(L @ U), pullback)

    def draw(self, params: Arrays, rng: np.random.Generator, draws: int) -> Array:
        factor = self.pattern.factor(self.precision(params).Q)
        x = factor.root(rng.standard_normal((factor.dimension, draws)))
        return self.loading_matrix(params) @ x

    def extend(self, params: Arrays, new: Design) -> Extension:
        product = DesignProduct(new, self.index)
        return Extension(product.index, product.values(self.loading(params)))
