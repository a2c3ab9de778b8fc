"""Copies of a dense prior. They hold only the values that the rows use, and never invert K."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pymc_laplace.core import linalg
from pymc_laplace.core.designs import Between, Design
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.indexing import distinct_rows, members, sparse_rows
from pymc_laplace.core.limits import limits, require_memory
from pymc_laplace.core.priors.base import (
    DensePrior,
    Extension,
    Innovations,
    Listing,
    Precision,
    SparsePrior,
    places_of,
)
from pymc_laplace.core.priors.field import MANY_PLACES, PIECE, shown
from pymc_laplace.core.repeated.base import Repeated
from pymc_laplace.core.repeated.series import Series, lags
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays

REMEMBERED = 20_000_000  # entries of the roots at earlier parameters, which predictions revisit
# Of each variance. Under a smooth kernel, exact weights would blow up the stand-in's small errors.
DAMPING = 1e-6
SMALLER = "Give the Field approx=pml.SPDE() or pml.Vecchia()"


class _OfDense(Repeated):
    inner: DensePrior
    quick_covariance = True

    def between(self, params: Arrays, new: Design) -> Between:
        (theta, rho), (places, at, labels) = self.split(params), self.unpack(new)
        inner = self.inner.between(theta, places)
        return lambda i, j: inner(at[i], at[j]) * self.series.covariance(rho, labels[i], labels[j])

    def _with_own(self, params: Arrays, new: Design, rows: Array, values: Array) -> Array:
        """The covariances of these pairs of a new place and one of its own values."""
        joined = Design.at(np.vstack([self.places, places_of(new)]), new.nugget)
        return self.between(params, joined)(self.size + rows, values)

    def _noise(
        self, params: Arrays, new: Design, B: Array, rng: np.random.Generator, draws: int
    ) -> Array:
        """Joint draws at the places, less what the loadings B explain of them."""
        K, (i, j) = np.zeros((len(B),) * 2, order="F"), np.tril_indices(len(B))
        K[i, j] = self.between(params, new)(i, j)
        floor = 1e-12 * K.diagonal().max()
        return linalg.normal_draws(np.asfortranarray(K - linalg.matmul(B, B.T)), rng, draws, floor)

    def _has_stand_in(self, places: Array) -> bool:
        """Whether these are too many for exact draws of a field that replaces an approximation."""
        return self.inner.stand_in is not None and len(places) > MANY_PLACES

    @abstractmethod
    def _times_cross(self, params: Arrays, new: Design, weights: Array) -> Array:
        """The covariances of the places with its own values, times these weights."""

    def _kriging_weights(self, params: Arrays, values: Array) -> Array:
        """inv(K) times them, group by group."""
        i, j, evaluate = self._within_groups
        k, weights = evaluate(params)[0] * (1 + DAMPING * (i == j)), np.empty_like(values)
        for rows in members(self.group):
            K = np.zeros((len(rows), len(rows)))
            K[np.tril_indices(len(rows))] = k[self.group[i] == self.group[rows[0]]]
            weights[rows] = cho_solve(cho_factor(K, lower=True), values[rows])
        return weights

    def _kriging_errors(self, new: Design) -> Innovations:
        """As those of `ExactField`, in all the copies."""
        places, at, labels = self.unpack(new)
        field, site = self.inner.stand_in.joined(places_of(places))
        series, copy = self.series.at(np.vstack([self.series.labels, labels]))
        old_copy, new_copy = copy[self.copy], copy[self.series.count :]

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            inner_params, rho = self.split(params)
            z = field.draw_variables(inner_params, rng, series.noise * draws)
            x = series.coloured_draws(rho, z, draws)

            def values(sites: Array, copies: Array, loading: Array) -> Array:
                variables = x[copies[:, None], field.index[sites]]
                return np.einsum("ia,iad->id", loading[sites], variables)

            at_data = values(self.own, old_copy, field.loading(inner_params))
            weights = self._kriging_weights(params, at_data)
            errors = values(site[at], new_copy, field.loading(shown(inner_params, new)))
            # By place, so that the copies of one share the evaluations of the kernel
            pieces = len(at) * self.size // PIECE + 1
            for rows in np.array_split(np.argsort(at, kind="stable"), pieces):
                piece = Design.at(places_of(new)[rows], new.nugget)
                errors[rows] -= self._times_cross(params, piece, weights)
            return errors

        return draw


def _check_points(count: int, what: str) -> None:
    if count > limits.exact_sites:
        raise ValueError(
            f"{what} at {count:,} dependent points needs about {60e-9 * count**2:,.0f} GB. "
            f"{SMALLER}, or raise pml.limits.exact_sites (now {limits.exact_sites:,})."
        )


class DenseProduct(_OfDense, DensePrior):
    """The copies of one group."""

    def check_size(self) -> None:
        _check_points(self.size, "A dense effect")

    def conditional(self, params: Arrays, new: Design) -> Array:
        (theta, rho), (places, at, labels) = self.split(params), self.unpack(new)
        c = self.series.covariance(rho, labels[:, None], self.series.labels)
        return self.inner.conditional(theta, places)[np.ix_(at, self.own)] * c[:, self.copy]

    def _times_cross(self, params: Arrays, new: Design, weights: Array) -> Array:
        return linalg.matmul(self.conditional(params, new), weights)

    def innovations(self, new: Design) -> Innovations:
        at, places = distinct_rows(places_of(new))
        if self._has_stand_in(places):
            return self._kriging_errors(new)
        _check_points(len(places), "A joint draw of a dense effect")
        new = Design.at(places, new.nugget)

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            assert root is not None
            B = root.solve(self.conditional(params, new).T).T
            return self._noise(params, new, B, rng, draws)[at]

        return draw


@dataclass(frozen=True)
class _Roots:
    """The rows of each group's root and of its inverse, and the pullback of the former."""

    T: Array
    inverse: Array
    pullback: Callable[[Array], Arrays]


class Blocks(_OfDense, SparsePrior):
    """Several groups. Each has standard normal variables, times the symmetric root of its K.

    It needs only entries of that K, so the inner prior may be a small sparse one too.
    """

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.group)

    @cached_property
    def first(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def check_size(self) -> None:
        _check_points(largest := int(self.sizes.max()), "A copy of a dense effect")
        what = f"An effect with {len(self.sizes):,} dense copies of up to {largest:,} values"
        require_memory(150 * self.size * largest, what, SMALLER)

    def _variables(self, group: Array) -> Array:
        last = self.sizes[group, None] - 1
        return self.first[group, None] + np.minimum(np.arange(self.sizes.max()), last)

    @cached_property
    def index(self) -> Array:
        return self._variables(self.group)

    @cached_property
    def _batches(self) -> list[Array]:
        """For each size, the values of all the groups that have it, with a group in each row."""
        return [self.first[self.sizes == m, None] + np.arange(m) for m in np.unique(self.sizes)]

    @cached_property
    def _listing(self) -> Listing:
        """The covariances within those groups, batch after batch."""
        pairs = [np.broadcast_arrays(batch[:, :, None], batch[:, None]) for batch in self._batches]
        return self.listed(*np.hstack([np.reshape(pair, (2, -1)) for pair in pairs]))

    @cached_property
    def _known(self) -> dict[bytes, _Roots]:
        return {}

    def _roots(self, params: Arrays) -> _Roots:
        key, known = b"".join(p.tobytes() for p in params), self._known
        if (roots := known.get(key)) is None:
            if len(known) >= min(REMEMBERED // self.index.size, 30):
                known.clear()
            roots = known[key] = self._decompose(params)
        return roots

    def _decompose(self, params: Arrays) -> _Roots:
        k, back = self._listing(params)
        (T, inverse), spectra, start = np.zeros((2, *self.index.shape)), [], 0
        for batch in self._batches:
            m, stop = batch.shape[1], start + batch.size * batch.shape[1]
            values, V = np.linalg.eigh(k[start:stop].reshape(-1, m, m))
            if not np.all(values[:, 0] >= -1e-8 * values[:, -1]):
                raise NumericalError("a covariance matrix is not positive semi-definite")
            # Eigenvalues below the rounding error of the largest are noise, of either sign.
            s = np.sqrt(np.maximum(values, np.finfo(float).eps * values[:, -1:] + 1e-200))[:, None]
            T[batch, :m], inverse[batch, :m] = V * s @ V.mT, V / s @ V.mT
            spectra.append((batch, V, s))
            start = stop

        def pullback(T_bar: Array) -> Arrays:
            bars = []
            for batch, V, s in spectra:  # dT T + T dT = dK
                inner = V.mT @ T_bar[batch, : batch.shape[1]] @ V
                bars.append((V @ ((inner + inner.mT) / (2 * (s + s.mT))) @ V.mT).ravel())
            return back(np.concatenate(bars))

        return _Roots(T, inverse, pullback)

    def loading(self, params: Arrays) -> Array:
        return self._roots(params).T

    def precision(self, params: Arrays) -> Precision:
        pullback = self._roots(params).pullback
        return Precision(np.ones(self.size), 0.0, lambda loading_bar, *_: pullback(loading_bar))

    def conditional(self, params: Arrays, new: Design) -> Extension:
        labels, inverse = self.unpack(new)[2], self._roots(params).inverse
        group = self.series.groups_of(labels)
        index = self._variables(group)
        loading, real = np.zeros(index.shape), np.arange(index.shape[1]) < self.sizes[group, None]
        loading[real] = self._with_own(params, new, np.nonzero(real)[0], index[real])
        for rows in filter(len, members(group)):
            variables = index[rows[0], real[rows[0]]]
            loading[rows] = linalg.matmul(loading[rows, : len(variables)], inverse[variables])
        between = self.between(params, new)

        def noise(i: Array, j: Array) -> Array:
            same = lags(labels[i], labels[j])[0]
            return between(i, j) - same * np.einsum("ij,ij->i", loading[i], loading[j])

        return Extension(index, loading, np.ones(len(index), bool), noise)

    def _times_cross(self, params: Arrays, new: Design, weights: Array) -> Array:
        rows = self.conditional(params, new)  # whose loadings are those covariances times inv(T)
        x = self.loading_matrix(params) @ weights
        return sparse_rows(rows.index, rows.loading, self.size) @ x

    def innovations(self, new: Design) -> Innovations:
        at, places = distinct_rows(places_of(new))
        if self._has_stand_in(places):
            return self._kriging_errors(new)
        new = Design.at(places, new.nugget)
        wanted, copy = Series.of(self.unpack(new)[2])
        groups = members(wanted.group[copy])
        _check_points(max(map(len, groups)), "A joint draw of a dense effect")

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            B, total = self.conditional(params, new).loading, np.empty((len(places), draws))
            for rows in groups:
                in_group = Design.at(places[rows], new.nugget)
                total[rows] = self._noise(params, in_group, B[rows], rng, draws)
            return total[at]

        return draw
