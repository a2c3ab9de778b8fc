"""The contract of a prior: a Gaussian with mean zero, given by a covariance or by a precision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Between, Design, DesignProduct
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.factors.constrained import ConstrainedPattern, SumToZero
from pymc_laplace.core.indexing import sorted_unique, sparse_rows
from pymc_laplace.core.kernels.pairs import Pairs
from pymc_laplace.core.linalg import matmul, mirror
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.roots import Root, square_root
from pymc_laplace.core.types import Array, Arrays

# (the parameters, a dense prior's root, a generator, a count) -> a design's last columns by draws
Innovations = Callable[[Arrays, Root | None, np.random.Generator, int], Array]
INVERTED = 300  # up to this many variables, the whole inverse is the quickest
Listing = Callable[[Arrays], tuple[Array, Callable[[Array], Arrays]]]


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
    """New rows as sum(loading * x[index]), plus noise that is independent of x.

    The noise is zero outside the `open` rows, and `noise` gives its covariance between those.
    """

    index: Array
    loading: Array
    open: Array | None = None
    noise: Between | None = None

    def between(self, i: Array, j: Array) -> Array:
        """The noise's covariance at any pairs of rows."""
        covariance = np.zeros(len(i))
        if self.open is not None and self.noise and (both := self.open[i] & self.open[j]).any():
            covariance[both] = self.noise(i[both], j[both])
        return covariance

    def residual(self) -> Array:
        """The noise's variance."""
        return self.between(*[np.arange(len(self.index))] * 2)

    def combined(self, new: Design) -> Extension:
        """The design's sums of these rows. It knows only the variances of their noise."""
        if new.is_identity:
            return self
        product, live = DesignProduct(new, self.index), self.open
        if live is None:
            return Extension(product.index, product.values(self.loading))
        return Extension(
            product.index,
            product.values(self.loading),
            live[new.index].sum(axis=1) > 0,
            lambda i, _: new.take(i).variances(self.between, live),
        )


class Prior(ABC):
    """A fit reports its values: one for each site, area or level, or a row of them."""

    shape: tuple[int, ...]
    sites: Array | None = None  # the coordinates of its values, for a field
    mesh: Mesh | None = None
    stand_in: Any = None  # a `VecchiaField` for many joint draws, if it replaces an approximation
    stationary = False  # whether it has `pairwise`
    continuous = False  # whether its values are those of a function, at the places of the data
    spread = 1.0  # about the standard deviation of a value, at a scale of one
    resolution = 0.0  # the least range that it can show
    is_smooth = False  # whether it penalises the bends of a function
    evolves = False  # whether it has copies that are linked over time
    approximate = False  # whether it stands for an exact field
    automatic = False  # whether the user left its approximation to be chosen
    singular = False  # whether its covariance is so for all parameters
    quick_covariance = False  # whether a small one's covariance is quicker than its precision
    shares_root = False  # whether its one parameter is a root of the covariance of every group
    structured = False  # whether that covariance has a pattern, such as equal correlations
    one_group: SparsePrior | None = None  # the prior of each, if it has coefficients in groups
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

    @cached_property
    def group(self) -> Array:
        """Of each value, if it has an independent copy of an effect for each of several groups."""
        return np.zeros(self.size, np.intp)

    def fold(self, level: Array) -> Array:
        """The levels that cross-validation holds out together get the same number."""
        return level

    @abstractmethod
    def covariance(self, params: Arrays) -> Covariance: ...

    def covariance_of(self, params: Arrays, A: Design) -> Covariance:
        """That of the rows of a design."""
        own = self.covariance(params)
        if A.is_identity:
            return own

        def pullback(K_bar: Array) -> Arrays:
            return own.pullback(np.asfortranarray(A.matrix.T @ (A.matrix.T @ mirror(K_bar)).T))

        return Covariance(A.congruent(mirror(own.K)).T, pullback)

    @abstractmethod
    def draw(self, params: Arrays, rng: np.random.Generator, draws: int) -> Array:
        """Values by draws."""

    @abstractmethod
    def between(self, params: Arrays, new: Design) -> Between:
        """The covariance of any pairs of the design's places."""

    def variances(self, params: Arrays, new: Design) -> Array:
        """Of the design's rows, before any data."""
        return new.variances(self.between(params, new))

    def matrix(self, params: Arrays) -> Array:
        """The covariance, with both of its triangles."""
        return mirror(self.covariance(params).K)

    def listed(self, i: Array, j: Array) -> Listing:
        """The covariances of these pairs of its values, as a function of the parameters."""

        def evaluate(params: Arrays) -> tuple[Array, Callable[[Array], Arrays]]:
            whole = self.covariance(params)

            def pullback(k_bar: Array) -> Arrays:
                bar = np.bincount(i * self.size + j, k_bar, self.size**2).reshape(self.size, -1)
                return whole.pullback(np.asfortranarray(bar + bar.T) / 2)

            return whole.K[np.maximum(i, j), np.minimum(i, j)], pullback

        return evaluate

    @property
    def places(self) -> Array:
        """Those of its own values. Unless it has coordinates, a place is a value's position."""
        return np.arange(self.size, dtype=float)[:, None]

    def trends(self, places: Array) -> Array:
        """The functions besides a constant that it leaves to `eta`, as columns."""
        return places[:, :0]

    @property
    def lags(self) -> tuple[float, ...]:
        """For each rho among its parameters, the usual lag from one copy to the next."""
        return ()

    @property
    def base(self) -> Prior:
        """That of the effect which this one repeats, or itself."""
        return self

    @property
    def approximation(self) -> Approximation | None:
        """None for any effect but a field that was declared with `approx`."""
        return None

    def check_size(self) -> None:  # noqa: B027
        """Refuse it if it is too large to fit."""

    def pairwise(self, params: Arrays, pairs: Pairs) -> Array:
        """The covariance of any pairs of places."""
        raise NotImplementedError

    def innovations(self, new: Design) -> Innovations | None:
        """Joint draws of what its own values leave open at new places, if they leave anything."""
        return None

    def misfit(self, params: Arrays) -> Finding | None:
        """What to tell a sampler, which cannot adapt, if this one suits them badly."""
        return None

    @property
    def clustered(self) -> bool:
        return False

    @property
    def blurs_clusters(self) -> bool:
        return False

    def resolves(self, params: Arrays) -> bool:
        """Whether it is fine enough to show the ranges among these parameters."""
        return True

    def accuracy_warnings(self, params: Arrays) -> Iterator[Finding]:
        """For an approximate prior, the signs that it is too crude at these parameters."""
        return iter(())


class DensePrior(Prior):
    """Its covariance may be singular."""

    def draw(self, params: Arrays, rng: np.random.Generator, draws: int) -> Array:
        T = square_root(self.covariance(params).K, smooth=False).T
        return T @ rng.standard_normal((len(T), draws))

    def between(self, params: Arrays, new: Design) -> Between:
        K, value = self.matrix(params), positions(new)
        return lambda i, j: K[value[i], value[j]]

    def conditional(self, params: Arrays, new: Design) -> Array:
        """The covariance of each of the design's places with each of its own values."""
        return self.matrix(params)[positions(new)]

    def cross(self, params: Arrays, new: Design) -> tuple[Array, Array]:
        """The covariance of new rows with its values, and their own variances."""
        k = self.conditional(params, new)
        return k if new.is_identity else new.matrix @ k, self.variances(params, new)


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

    @property
    def coordinates(self) -> Array | None:
        """Of its variables, if they lie in space, for nested dissection. Some may be NaN."""
        return None

    def solver(self, params: Arrays) -> Callable[[Array], Array]:
        """Multiplies a matrix by the covariance of the variables."""
        return self.pattern.factor(self.precision(params).Q).solve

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
        return self.loading_matrix(params) @ self.draw_variables(params, rng, draws)

    def draw_variables(self, params: Arrays, rng: np.random.Generator, draws: int) -> Array:
        factor = self.pattern.factor(self.precision(params).Q)
        return factor.root(rng.standard_normal((factor.dimension, draws)))

    def explained(self, params: Arrays, rows: Extension, i: Array, j: Array) -> Array:
        """The covariances of these pairs of rows, without their noise."""
        size = self.variables
        a, b = rows.index[i][:, :, None], rows.index[j][:, None]
        if size <= INVERTED:
            among = self.solver(params)(np.eye(size))[a, b]
        else:  # a selected inverse, on a pattern that has those entries
            wanted = np.maximum(a, b) * size + np.minimum(a, b)
            stored = np.ravel_multi_index(self.entries, (size, size))
            keys = sorted_unique([stored, wanted.ravel()])
            values, where = np.zeros(len(keys)), np.divmod(keys, size)
            values[np.searchsorted(keys, stored)] = self.precision(params).Q
            pattern = ConstrainedPattern(analyse(size, *where), *where, list(self.constraints))
            among = pattern.factor(values).inverse[np.searchsorted(keys, wanted)]
        return np.einsum("ia,iab,ib->i", rows.loading[i], among, rows.loading[j])

    def conditional(self, params: Arrays, new: Design) -> Extension:
        """Each of the design's places, given its variables."""
        value = positions(new)
        return Extension(self.index[value], self.loading(params)[value])

    def between(self, params: Arrays, new: Design) -> Between:
        rows = self.conditional(params, new)
        return lambda i, j: self.explained(params, rows, i, j) + rows.between(i, j)

    def extend(self, params: Arrays, new: Design) -> Extension:
        return self.conditional(params, new).combined(new)


def positions(new: Design) -> Array:
    """Among a prior's own values, of what the design's columns stand for."""
    return np.arange(new.size) if new.places is None else new.places[:, 0].astype(np.intp)


def places_of(new: Design) -> Array:
    assert new.places is not None, "this prior predicts at places"
    return new.places
