"""Copies of a dense prior. They hold only the values that the rows use, and never invert K."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pymc_laplace.core import linalg
from pymc_laplace.core.designs import Between, Design
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.indexing import distinct_rows, members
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
from pymc_laplace.core.repeated.base import Repeated
from pymc_laplace.core.repeated.series import Series, lags
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays

REMEMBERED = 20_000_000  # entries of the roots at earlier parameters, which predictions revisit
SMALLER = "Give the Field approx=pml.SPDE() or pml.Vecchia()"


class _OfDense(Repeated):
    inner: DensePrior
    quick_covariance = True

    def between(self, params: Arrays, new: Design) -> Between:
        (own, rho), (places, at, labels) = self.split(params), self.unpack(new)
        inner = self.inner.between(own, places)
        return lambda i, j: inner(at[i], at[j]) * self.series.correlation(rho, labels[i], labels[j])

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
        (own, rho), (places, at, labels) = self.split(params), self.unpack(new)
        c = self.series.correlation(rho, labels[:, None], self.series.labels)
        return self.inner.conditional(own, places)[np.ix_(at, self.own)] * c[:, self.copy]

    def innovations(self, new: Design) -> Innovations:
        at, places = distinct_rows(places_of(new))
        _check_points(len(places), "A joint draw of a dense effect")
        new = Design.at(places, new.nugget)

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            assert root is not None
            B = root.solve(self.conditional(params, new).T).T
            return self._noise(params, new, B, rng, draws)[at]

        return draw


class Blocks(_OfDense, SparsePrior):
    """Several groups. Each has standard normal variables, times the symmetric root of its K.

    It needs only entries of that K, so the inner prior may be a small sparse one too.
    """

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.sizes = np.bincount(self.group)
        self.first = np.cumsum(self.sizes) - self.sizes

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
    def _batches(self) -> list[tuple[Array, Listing]]:
        """The values of all the groups of one size, and their covariances."""
        found = []
        for size in np.unique(self.sizes):
            own = self.first[self.sizes == size, None] + np.arange(size)
            i, j = np.broadcast_arrays(own[:, :, None], own[:, None])
            found.append((own, i.ravel(), j.ravel()))
        evaluate = self.listed(*(np.concatenate(own) for own in list(zip(*found, strict=True))[1:]))
        return [(own, evaluate) for own, _, _ in found]

    @cached_property
    def _known(self) -> dict[bytes, Any]:
        return {}

    def _roots(self, params: Arrays) -> tuple[Array, Array, Callable[[Array], Arrays]]:
        """The rows of the roots and of their inverses, and the pullback of the former."""
        key, known = b"".join(p.tobytes() for p in params), self._known
        if (found := known.get(key)) is None:
            if len(known) >= min(REMEMBERED // self.index.size, 30):
                known.clear()
            found = known[key] = self._decompose(params)
        return found

    def _decompose(self, params: Arrays) -> tuple[Array, Array, Callable[[Array], Arrays]]:
        k, back = self._batches[0][1](params)
        (T, inverse), spectra, start = np.zeros((2, *self.index.shape)), [], 0
        for own, _ in self._batches:
            m = own.shape[1]
            values, V = np.linalg.eigh(k[start : (start := start + own.size * m)].reshape(-1, m, m))
            if not np.all(values[:, 0] >= -1e-8 * values[:, -1]):
                raise NumericalError("a covariance matrix is not positive semi-definite")
            # Eigenvalues below the rounding error of the largest are noise, of either sign.
            s = np.sqrt(np.maximum(values, np.finfo(float).eps * values[:, -1:] + 1e-200))[:, None]
            T[own, :m], inverse[own, :m] = V * s @ V.mT, V / s @ V.mT
            spectra.append((own, V, s))

        def pullback(T_bar: Array) -> Arrays:
            bars = []
            for own, V, s in spectra:  # dT T + T dT = dK
                inner = V.mT @ T_bar[own, : own.shape[1]] @ V
                bars.append((V @ ((inner + inner.mT) / (2 * (s + s.mT))) @ V.mT).ravel())
            return back(np.concatenate(bars))

        return T, inverse, pullback

    def loading(self, params: Arrays) -> Array:
        return self._roots(params)[0]

    def precision(self, params: Arrays) -> Precision:
        pullback = self._roots(params)[2]
        return Precision(np.ones(self.size), 0.0, lambda loading_bar, *_: pullback(loading_bar))

    def conditional(self, params: Arrays, new: Design) -> Extension:
        labels, inverse = self.unpack(new)[2], self._roots(params)[1]
        group = self.series.group[self.series.neighbours(labels)[:, 0]]
        index = self._variables(group)
        loading, real = np.zeros(index.shape), np.arange(index.shape[1]) < self.sizes[group, None]
        loading[real] = self._with_own(params, new, np.nonzero(real)[0], index[real])
        for rows in filter(len, members(group)):
            own = index[rows[0], real[rows[0]]]
            loading[rows] = linalg.matmul(loading[rows, : len(own)], inverse[own])
        between = self.between(params, new)

        def noise(i: Array, j: Array) -> Array:
            same = lags(labels[i], labels[j])[0]
            return between(i, j) - same * np.einsum("ij,ij->i", loading[i], loading[j])

        return Extension(index, loading, np.ones(len(index), bool), noise)

    def innovations(self, new: Design) -> Innovations:
        at, places = distinct_rows(places_of(new))
        new = Design.at(places, new.nugget)
        wanted, copy = Series.of(self.unpack(new)[2])
        groups = members(wanted.group[copy])
        _check_points(max(map(len, groups)), "A joint draw of a dense effect")

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            B, total = self.conditional(params, new).loading, np.empty((len(places), draws))
            for rows in groups:
                own = Design.at(places[rows], new.nugget)
                total[rows] = self._noise(params, own, B[rows], rng, draws)
            return total[at]

        return draw
