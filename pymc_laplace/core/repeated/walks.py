"""Copies that follow a random walk in each group. They have no parameter, and ignore rho."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import matmul_toeplitz

from pymc_laplace.core.designs import Design, in_each_copy
from pymc_laplace.core.factors.base import Analysis, Factor, analyse
from pymc_laplace.core.indexing import sorted_rows
from pymc_laplace.core.priors.base import Extension
from pymc_laplace.core.priors.walk import Walk
from pymc_laplace.core.repeated.contrasts import contrasts
from pymc_laplace.core.repeated.series import Series, SeriesListing, lags
from pymc_laplace.core.types import Array


class _Walks(Series):
    def listed(self, first: Array, second: Array) -> SeriesListing:
        covariance = self.covariance(0.0, first, second)
        return lambda rho: (covariance, _no_slope)


def _no_slope(*bars: Any) -> float:
    return 0.0


class Walks(_Walks):
    """Each step adds a variance of one, and so does the first time of the data, the `origin`."""

    def _steps(self, labels: Array) -> Array:
        if (labels[..., -1] < self.clock.origin).any():
            raise ValueError(
                "A walk with center=False begins at the first time of the data, and has no values "
                "before that. Check the unit of `time`, or fit with a row at the earlier time."
            )
        return 1 + (labels[..., -1] - self.clock.origin) / self.clock.step

    @cached_property
    def _added(self) -> Array:
        """The variance of each copy, given the one before it."""
        steps = self._steps(self.labels)
        return steps - np.roll(steps, 1) * self.linked

    @property
    def spread(self) -> float:
        return float(np.sqrt(self._steps(self.labels).mean()))

    def covariance(self, rho: float, first: Array, second: Array) -> Array:
        return lags(first, second)[0] * np.minimum(self._steps(first), self._steps(second))

    def precision(self, rho: float) -> tuple[Array, Array, float, Callable[..., float]]:
        link = 1 / self._added[self.later]
        diagonal = 1 / self._added + np.bincount(self.later - 1, link, self.count)
        return diagonal, -link, -float(np.log(self._added).sum()), _no_slope

    def _transitions(self, rho: Any) -> tuple[Any, Any]:
        return 1.0 * self.linked, self._added

    def kriging(self, rho: float, new: Array, neighbours: Array) -> Array:
        """A straight line between the two. Before the first, it starts from zero."""
        t, (a, b) = self._steps(new), self._steps(self.labels[neighbours]).T
        share = np.divide(t - a, b - a, out=np.zeros(len(t)), where=b > a)
        first = self.covariance(rho, new, self.labels[neighbours[:, 0]]) / a
        return np.column_stack([first - share, share])


class CentredWalks(_Walks):
    """Each group has the covariance of `walk`, at a sigma of one.

    Its variables are the coefficients of `contrasts`, and need the `complete` series.
    """

    singular = True

    def __init__(self, labels: Array, walk: Walk) -> None:
        super().__init__(labels)
        self.walk = walk

    def _with(self, labels: Array) -> Series:
        return CentredWalks(labels, self.walk)

    def complete(self) -> tuple[Series, Array]:
        keys, count = self.labels[~self.linked, :-1], self.walk.size
        times = np.tile(self.walk.start + self.walk.step * np.arange(count), len(keys))
        series = self._with(np.column_stack([keys.repeat(count, axis=0), times]))
        return series, count * self.group + (self.labels[:, -1] - self.walk.start) // self.walk.step

    @property
    def spread(self) -> float:
        return self.walk.spread

    def _at_times(self, times: Array) -> Extension:
        return self.walk.conditional((np.ones(()),), Design.at(times[:, None]))

    def _of_steps(self, i: Array, j: Array) -> Array:
        """The covariance of the walk's own values, (I - L L') G (I - L L')."""
        lines, products = self._projection
        total = _generalised(np.abs(i - j), self.walk.order)
        for line, product in zip(lines.T, products.T, strict=True):
            total = total - line[i] * product[j] - product[i] * line[j]
        return total

    @cached_property
    def _projection(self) -> tuple[Array, Array]:
        """The orthonormal L whose span is taken out, and G L - L (L' G L) / 2."""
        count, order = self.walk.size, self.walk.order
        lines = np.linalg.qr(np.vander(np.linspace(-1, 1, count), order))[0]
        products = matmul_toeplitz(_generalised(np.arange(count), order), lines)
        return lines, products - lines @ (lines.T @ products) / 2

    def covariance(self, rho: float, first: Array, second: Array) -> Array:
        times = np.union1d(first[..., -1], second[..., -1])
        rows = self._at_times(times)
        width = rows.index.shape[1]

        def between(i: Array, j: Array) -> Array:
            total = rows.between(i, j)
            for a, b in np.ndindex(width, width):
                weight = rows.loading[i, a] * rows.loading[j, b]
                total += weight * self._of_steps(rows.index[i, a], rows.index[j, b])
            return total

        same, count = lags(first, second)[0], len(times)
        i, j = (np.searchsorted(times, labels[..., -1]) for labels in (first, second))
        if count**2 <= same.size:
            return same * between(*np.divmod(np.arange(count**2), count))[i * count + j]
        return same * between(*map(np.ravel, np.broadcast_arrays(i, j))).reshape(same.shape)

    @cached_property
    def _contrasts(self) -> tuple[sparse.csr_array, sparse.coo_array]:
        """Of one group: the basis B, and the links of B' D' D B, whose diagonal is one."""
        basis = contrasts(self.walk.size, self.walk.order)
        steps = self.walk.differences @ basis
        steps.data[np.abs(steps.data) < 1e-14] = 0  # along a run, where the basis is straight
        steps.eliminate_zeros()
        scale = sparse.diags_array(steps.power(2).sum(axis=0) ** -0.5)
        return basis @ scale, sparse.coo_array(sparse.tril(scale @ steps.T @ steps @ scale, -1))

    def _in_each(self, variables: Array) -> Array:
        return in_each_copy(variables, self.walk.size - self.walk.order, len(self.lengths))

    @property
    def variables(self) -> int:
        return self.count - self.walk.order * len(self.lengths)

    @cached_property
    def basis(self) -> Extension:
        B = self._contrasts[0]
        counts = np.diff(B.indptr)[:, None]
        slot = np.arange(counts.max())
        at = B.indptr[:-1, None] + np.minimum(slot, counts - 1)
        weight = np.tile(B.data[at] * (slot < counts), (len(self.lengths), 1))
        return Extension(self._in_each(B.indices[at].astype(np.intp)), weight)

    @cached_property
    def links(self) -> tuple[Array, Array]:
        lower = self._contrasts[1]
        return self._in_each(lower.row), self._in_each(lower.col)

    @property
    def positions(self) -> Array:
        used = abs(self._contrasts[0]).sign()
        centres = np.arange(self.walk.size) @ used / used.sum(axis=0)
        return np.add.outer(self.walk.size * np.arange(len(self.lengths)), centres).ravel()

    @cached_property
    def _analysis(self) -> Analysis:
        each = np.arange(self.variables)
        return analyse(self.variables, *(np.append(each, ends) for ends in self.links))

    @cached_property
    def _links(self) -> Array:
        return np.tile(self._contrasts[1].data, len(self.lengths))

    def _factor(self) -> Factor:
        return self._analysis.factor(np.append(np.ones(self.variables), self._links))

    @cached_property
    def _logdet(self) -> float:
        return self._factor().logdet

    def precision(self, rho: float) -> tuple[Array, Array, float, Callable[..., float]]:
        return np.ones(self.variables), self._links, self._logdet, _no_slope

    def solver(self, rho: float) -> Callable[[Array], Array]:
        return self._factor().solve

    def root(self, rho: float, z: Array) -> Array:
        return self._factor().root(z)

    @cached_property
    def _root(self) -> tuple[Array, Array]:
        """Of the covariance of its distinct times, and the one that each copy has."""
        time, times = sorted_rows(self.labels[:, -1:])
        values, vectors = np.linalg.eigh(self.covariance(0.0, times[:, None], times))
        return vectors * np.sqrt(np.maximum(values, 0)), time

    @property
    def noise(self) -> int:
        return len(self._root[0]) * len(self.lengths)

    def colour(self, rho: Any, z: Any) -> Any:
        root, time = self._root
        x = root @ z.reshape((len(root), -1))
        return x.reshape((self.noise, -1))[time * len(self.lengths) + self.group]

    def neighbours(self, new: Array) -> Array:
        return self.walk.size * self.groups_of(new)[:, None] + self._at_times(new[:, -1]).index

    def kriging(self, rho: float, new: Array, neighbours: Array) -> Array:
        known = lags(new, self.labels[neighbours[:, 0]])[0]
        return known[:, None] * self._at_times(new[:, -1]).loading


def _generalised(lag: Array, order: int) -> Array:
    """The function G of the lag that gives the covariances of a walk's contrasts."""
    return -lag / 2 if order == 1 else (lag**3.0 - lag) / 12
