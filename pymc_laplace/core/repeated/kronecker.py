"""Copies of a sparse prior, whose precision is the Kronecker product of the series' and its own."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design, row_products
from pymc_laplace.core.indexing import members, sparse_rows, summing
from pymc_laplace.core.limits import FACTOR_BYTES, limits, require_memory
from pymc_laplace.core.priors.base import Extension, Innovations, Precision, SparsePrior, places_of
from pymc_laplace.core.repeated.base import Repeated
from pymc_laplace.core.repeated.series import Series
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays

ENTRY_BYTES = 250  # for each entry of the precision, to analyse it and hold its adjoint


def check_product(inner: SparsePrior, series: Series) -> None:
    """Refuse it before its pattern is formed, since an order of elimination takes minutes."""
    q, lengths, entries = inner.variables, series.lengths.astype(float), len(inner.entries[0])
    needed = ENTRY_BYTES * entries * (series.variables + 2 * len(series.links[0]))
    needed += 64 * q * len(inner.constraints) * series.count**2
    # The factor is at most a band of whole copies, or the inner factor for each pair of times.
    band = q * q * (1.5 * lengths - 1)
    if needed < 1e9 * limits.memory < needed + FACTOR_BYTES * band.sum():
        fill = inner.pattern.analysis.nonzeros * lengths**2
        needed += FACTOR_BYTES * np.minimum(band, fill).sum() / 2
    require_memory(
        needed,
        f"An effect with {series.count:,} copies of {q:,} variables",
        "Use a coarser mesh or fewer areas, count `time` in a coarser unit, or merge groups",
    )


class Kronecker(Repeated, SparsePrior):
    """Each copy has all the inner variables, whichever values it reports."""

    inner: SparsePrior

    def __init__(self, inner: SparsePrior, series: Series, *others: Any) -> None:
        super().__init__(inner, series, *others)
        self.variables = series.variables * (q := inner.variables)
        self.index = self._indexed(series.basis.index[self.copy], inner.index[self.own])
        self.quick_covariance = inner.quick_covariance
        starts = range(0, self.variables, q)
        self.constraints = tuple(c.shifted(start) for c in inner.constraints for start in starts)
        if self.gridded and not (self.dynamics or inner.constraints) and len(inner.entries[0]) == q:
            self.group_size = q

    def _indexed(self, of_series: Array, of_inner: Array) -> Array:
        """In each row, the variable for each pair of these, in the order of `row_products`."""
        pairs = self.inner.variables * of_series[:, :, None] + of_inner[:, None]
        return pairs.reshape(len(pairs), -1)

    @cached_property
    def _inner_entries(self) -> tuple[Array, Array, Array]:
        """The rows and columns of the inner entries, and those that lie off the diagonal."""
        rows, cols = self.inner.entries
        return rows, cols, np.flatnonzero(rows != cols)

    @property
    def entries(self) -> tuple[Array, Array]:
        """Those within each copy, and then for each link the inner ones in both triangles."""
        (rows, cols, off), q = self._inner_entries, self.inner.variables
        copies = q * np.arange(self.series.variables)[:, None]
        later, earlier = (q * ends[:, None] for ends in self.series.links)
        return (
            np.append(copies + rows, later + np.append(rows, cols[off])),
            np.append(copies + cols, earlier + np.append(cols, rows[off])),
        )

    @property
    def coordinates(self) -> Array | None:
        if (inner := self.inner.coordinates) is None:
            return None
        copy = self.series.positions.repeat(len(inner))
        return np.column_stack([np.tile(inner, (self.series.variables, 1)), copy])

    def solver(self, params: Arrays) -> Callable[[Array], Array]:
        (theta, rho), count, q = self.split(params), self.series.variables, self.inner.variables
        inner, in_time = self.inner.solver(theta), self.series.solver(rho)

        def solve(B: Array) -> Array:
            B = in_time(B.reshape(count, -1))
            B = inner(B.reshape(count, q, -1).swapaxes(0, 1).reshape(q, -1))
            return B.reshape(q, count, -1).swapaxes(0, 1).reshape(self.variables, -1)

        return solve

    @cached_property
    def _weights(self) -> Array:
        """Of each value, on the variables of the series."""
        return self.series.basis.loading[self.copy]

    def loading(self, params: Arrays) -> Array:
        return row_products(self._weights, self.inner.loading(self.split(params)[0])[self.own])

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return summing(self.own, self.inner.size)

    def precision(self, params: Arrays) -> Precision:
        (theta, rho), off = self.split(params), self._inner_entries[2]
        count = self.series.variables
        one = self.inner.precision(theta)
        diagonal, link, logdet, back = self.series.precision(rho)
        rank, n = self.inner.variables - len(self.inner.constraints), len(one.Q)
        Q = np.append(np.outer(diagonal, one.Q), np.outer(link, np.append(one.Q, one.Q[off])))

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            within = Q_bar[: count * n].reshape(count, n)
            both = Q_bar[count * n :].reshape(-1, n + len(off))
            across = 2 * both[:, :n]
            across[:, off] = both[:, off] + both[:, n:]
            counted = one.Q.copy()
            counted[off] *= 2
            rho_bar = back(within @ counted, across @ counted, rank * logdet_bar)
            inner_bar = diagonal @ within + link @ across
            by_value = np.einsum(
                "ia,iab->ib", self._weights, loading_bar.reshape(*self._weights.shape, -1)
            )
            theta_bar = one.pullback(self._summing @ by_value, inner_bar, count * logdet_bar)
            return self.merged(theta_bar, rho_bar)

        return Precision(Q, count * one.logdet + rank * logdet, pullback)

    def _draw(self, params: Arrays, series: Series, rng: np.random.Generator, draws: int) -> Array:
        """The inner variables in these copies, as copies by variables by draws."""
        theta, rho = self.split(params)
        z = self.inner.draw_variables(theta, rng, series.noise * draws)
        return series.coloured_draws(rho, z, draws)

    def draw_variables(self, params: Arrays, rng: np.random.Generator, draws: int) -> Array:
        (theta, rho), count = self.split(params), self.series.variables
        z = self.inner.draw_variables(theta, rng, count * draws).reshape(-1, count, draws)
        return self.series.root(rho, z.swapaxes(0, 1).reshape(count, -1)).reshape(-1, draws)

    def conditional(self, params: Arrays, new: Design) -> Extension:
        """With c the copies' covariance, and e the part that the known ones explain, the noise
        has the covariance (c - e) E + c R, where the inner variables explain E and leave R.
        """
        (theta, rho), (places, at, labels) = self.split(params), self.unpack(new)
        one, series = self.inner.conditional(theta, places), self.series
        near = series.neighbours(labels)
        weight, unseen = series.kriging(rho, labels, near), self._unseen(labels, near)
        if (near == near[:, :1]).all():
            near, weight = near[:, :1], weight.sum(axis=1, keepdims=True)

        def noise(i: Array, j: Array) -> Array:
            c = series.covariance(rho, labels[i], labels[j])
            covariance = c * one.between(at[i], at[j])
            if (both := unseen[i] & unseen[j]).any():
                i, j = i[both], j[both]
                known = series.covariance(rho, series.labels[near[i]], labels[j, None])
                e = (weight[i] * known).sum(axis=1)
                covariance[both] += (c[both] - e) * self.inner.explained(theta, one, at[i], at[j])
            return covariance

        basis, shape = series.basis, (len(at), -1)
        index = self._indexed(basis.index[near].reshape(shape), one.index[at])
        in_time = (weight[:, :, None] * basis.loading[near]).reshape(shape)
        open_ = unseen if one.open is None else unseen | one.open[at]
        return Extension(index, row_products(in_time, one.loading[at]), open_, noise)

    def _unseen(self, labels: Array, near: Array) -> Array:
        return (self.series.labels[near[:, 0]] != labels).any(axis=1)

    def innovations(self, new: Design) -> Innovations | None:
        (places, at, labels), parts = self.unpack(new), []
        near = self.series.neighbours(labels)
        if len(rows := np.flatnonzero(self._unseen(labels, near))):
            parts.append((rows, self._new_copies(places, at[rows], labels[rows], near[rows])))
        if self.inner.innovations(places) is not None:
            wanted, copy = Series.of(labels)
            for rows in members(wanted.group[copy]):
                if innovations := self._left_by_inner(places, at[rows], labels[rows]):
                    parts.append((rows, innovations))

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            total = np.zeros((len(at), draws))
            for rows, innovations in parts:
                total[rows] += innovations(params, root, rng, draws)
            return total

        return draw if parts else None

    def _new_copies(self, places: Design, at: Array, labels: Array, near: Array) -> Innovations:
        """A draw of them and of their neighbours, less what those neighbours foretell."""
        joint, copy = self.series.at(np.vstack([labels, *self.series.labels[near.T]]))
        copy = copy.reshape(-1, len(labels)).T

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            theta, rho = self.split(params)
            one = self.inner.conditional(theta, places)
            weight = np.insert(-self.series.kriging(rho, labels, near), 0, 1, axis=1)
            index, value = self._indexed(copy, one.index[at]), row_products(weight, one.loading[at])
            x = self._draw(params, joint, rng, draws).reshape(-1, draws)
            return sparse_rows(index, value, len(x)) @ x

        return draw

    def _left_by_inner(self, places: Design, at: Array, labels: Array) -> Innovations | None:
        """The inner prior's own noise, in the copies of one group."""
        used, at = np.unique(at, return_inverse=True)
        series, copy = self.series.at(labels)
        inner = self.inner.innovations(Design.at(places_of(places)[used], places.nugget))
        if inner is None:
            return None

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            theta, rho = self.split(params)
            z = inner(theta, root, rng, series.noise * draws)
            return series.coloured_draws(rho, z, draws)[copy, at]

        return draw
