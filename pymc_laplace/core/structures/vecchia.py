"""Vecchia's approximation of a field: each site depends on its nearest earlier ones alone.

With B the coefficients of those regressions and v their residual variances, the smooth part has
precision (I - B)' diag(1 / v) (I - B). The nugget is a second, independent latent variable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_laplace.core.indexing import components
from pymc_laplace.core.kernels.metric import Metric
from pymc_laplace.core.kernels.pairs import Listed
from pymc_laplace.core.structures.base import (
    Extension,
    Precision,
    SparseStructure,
    Structure,
    check_finite,
)
from pymc_laplace.core.structures.field import Field, find_sites
from pymc_laplace.core.types import Array, Arrays, regroup

# Sites closer than this share of the map's extent get one smooth value. Otherwise v would vanish
# into rounding, and the precision with it.
COINCIDENT = 1e-8
# Each point's variance grows by this share, which keeps v above it. The likelihood's rounding
# error is about 1e-16 / v, and with smooth kernels or close sites it would ruin standard errors.
RIDGE = 1e-8


@dataclass(frozen=True)
class VecchiaField(Field):
    """Its data are the coordinates, and then the kernel's parameters at `trials` trial values.

    The trials show which ratios between the columns' ranges are the same for all parameters.
    """

    neighbors: int
    trials: int = 0
    ls: tuple[float, ...] | None = None  # the user's own metric

    @property
    def data_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("coords", *(role.name for role in self.kernel.roles * self.trials))

    def build(self, data: Arrays, active: Array) -> Structure:
        coords, trials = data[0], regroup(data[1:], [len(self.kernel.roles)] * self.trials)
        check_finite(coords, "coords")
        extents = np.ptp(coords[active] if active.any() else coords, axis=0)
        if self.ls is not None:
            return Vecchia(self, coords, active, Metric.fixed(np.array(self.ls), extents))
        return Vecchia(self, coords, active, Metric.declared(self.kernel, trials, extents))


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points)


class Vecchia(SparseStructure):
    def __init__(self, effect: VecchiaField, coords: Array, active: Array, metric: Metric) -> None:
        self.effect, self.active, self.metric = effect, active, metric
        self.unit, self.sites = find_sites(coords)
        self.block = np.zeros(len(self.sites), np.intp)

    def adapted(self, params: Arrays) -> Vecchia:
        metric = self.metric.following(self.effect.kernel, params[2:])
        if self._complete or np.array_equal(metric.steps, self.metric.steps):
            return self
        return Vecchia(self.effect, self.sites[self.unit], self.active, metric)

    def misfit(self, params: Arrays) -> str | None:
        steps = self.metric.following(self.effect.kernel, params[2:]).steps
        if np.ptp(steps - self.metric.steps) < 2 or self._complete:
            return None
        return (
            "Vecchia's neighbours suit other ranges than the sampler visits, so the field is less "
            "accurate than it could be. A sampler keeps one set of neighbours. Choose them by the "
            "ranges of a fit, with pml.Vecchia(ls=...), which takes one for each column."
        )

    def refined(self) -> tuple[Vecchia, str] | None:
        if self._complete:
            return None
        effect = replace(self.effect, neighbors=2 * self.effect.neighbors)
        finer = Vecchia(effect, self.sites[self.unit], self.active, self.metric)
        return finer, f"approx=pml.Vecchia(neighbors={effect.neighbors})"

    def with_rows(self, new: Arrays) -> Vecchia:
        coords = np.vstack([self.sites[self.unit], new[0]])
        return Vecchia(self.effect, coords, np.arange(len(coords)) < len(self.unit), self.metric)

    @cached_property
    def _ordered(self) -> tuple[Array, Array]:
        """The points of the smooth part in max-min order, and the point of each site."""
        from pymc_laplace.core.structures.neighbors import maxmin_order

        scaled = self.sites / self.metric.scales
        close = _tree(scaled).query_pairs(self._reach, output_type="ndarray")
        cluster = components(self.units, close[:, 0], close[:, 1])
        # Sorted first, so that ties do not depend on the order of the rows.
        by_position = np.lexsort(self.sites.T[::-1])
        heads = by_position[np.sort(np.unique(cluster[by_position], return_index=True)[1])]
        # Points without data come last, where they integrate out exactly.
        observed = (np.bincount(cluster[self.unit], self.active) > 0)[cluster[heads]]
        parts = [part for part in (heads[observed], heads[~observed]) if len(part)]
        heads = np.concatenate([part[maxmin_order(scaled[part])] for part in parts])
        return self.sites[heads], np.argsort(cluster[heads])[cluster]

    @property
    def _reach(self) -> float:
        return COINCIDENT * float((np.ptp(self.sites, axis=0) / self.metric.scales).max())

    @property
    def points(self) -> Array:
        return self._ordered[0]

    def neighbors(self) -> Array:
        """Of each point, padded with -1."""
        from pymc_laplace.core.structures.neighbors import earlier_neighbors

        count = max(min(self.effect.neighbors, len(self.points) - 1), 1)
        return earlier_neighbors(self.points / self.metric.scales, count)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return len(self.points) + self.effect.has_nugget * self.units

    @cached_property
    def index(self) -> Array:  # type: ignore[override]
        columns = [self._ordered[1], len(self.points) + np.arange(self.units)]
        return np.column_stack(columns[: 1 + self.effect.has_nugget])

    @cached_property
    def _cliques(self) -> tuple[Listed, Array]:
        from pymc_laplace.core.structures.conditionals import clique_pairs

        first, second, position = clique_pairs(self.neighbors())
        return Listed(self.points, first, second), position

    @property
    def entries(self) -> tuple[Array, Array]:
        pairs, nuggets = self._cliques[0], np.arange(len(self.points), self.size)
        return np.concatenate([pairs.first, nuggets]), np.concatenate([pairs.second, nuggets])

    @property
    def _complete(self) -> bool:
        return self.effect.neighbors >= len(self.points) - 1

    def _ridge(self, params: Arrays) -> float:
        """With all neighbours the field is exact, so it gets a smaller one, and only at need."""
        from pymc_laplace.core.structures.conditionals import regress

        if not self._complete:
            return RIDGE
        pairs, position = self._cliques
        k = self.effect.kernel.evaluate(pairs, params[2:])[0]
        clear = np.all(regress(k, position)[1] > RIDGE * k[position[:, -1]])
        return 0.0 if clear else RIDGE / 10

    def at(self, params: Arrays) -> Precision:
        from pymc_laplace.core.structures import conditionals

        (pairs, position), ridge = self._cliques, self._ridge(params)
        k, back = self.effect.kernel.evaluate(pairs, params[2:])
        k, variances = k.copy(), position[:, -1]
        k[variances] *= 1 + ridge
        b, v = conditionals.regress(k, position)
        smooth = conditionals.precision(b, v, position, len(k))

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            b_bar, v_bar = conditionals.precision_pullback(b, v, position, Q_bar[: len(k)])
            k_bar = conditionals.regress_pullback(k, position, b, v, b_bar, v_bar - logdet_bar / v)
            k_bar[variances] *= 1 + ridge
            return (loading_bar[:, 0].sum(), loading_bar[:, 1:].sum(), *back(k_bar))

        loading = np.broadcast_to(np.array(params[: self.index.shape[1]]), self.index.shape)
        Q = np.concatenate([smooth, np.ones(self.size - len(self.points))])
        return Precision(loading, Q, -float(np.log(v).sum()), pullback)

    @cached_property
    def _trees(self) -> tuple[Any, Any]:
        return _tree(self.points / self.metric.scales), _tree(self.sites)

    def extend(self, params: Arrays, new: Arrays, nugget: bool) -> Extension:
        from pymc_laplace.core.structures.conditionals import regress

        (coords,), (sigma, tau) = new, params[:2]
        rows, count = len(coords), self.effect.neighbors
        if self._complete:  # the field is exact, so its predictions must be too
            count = len(self.points)
        distance, index = self._trees[0].query(
            coords / self.metric.scales, k=list(range(1, count + 1))
        )
        b, v = np.zeros(index.shape), np.zeros(rows)
        known = distance[:, 0] <= self._reach
        b[known, 0], index[known] = 1, index[known, :1]
        apart = np.flatnonzero(~known)
        if len(apart):
            clique = np.column_stack([index[apart], len(self.points) + apart])
            i, j = np.tril_indices(count + 1)
            pairs = Listed(np.vstack([self.points, coords]), clique[:, i], clique[:, j])
            k = self.effect.kernel.evaluate(pairs, params[2:])[0]
            k[:, np.flatnonzero(i == j)[:-1]] *= 1 + self._ridge(params)
            position = np.arange(k.size, dtype=np.int32).reshape(k.shape)
            b[apart], v[apart] = regress(k.ravel(), position)
        if not (nugget and self.effect.has_nugget):
            return Extension(index, sigma * b, sigma**2 * v)
        distance, site = self._trees[1].query(coords)
        shared = distance == 0
        return Extension(
            np.column_stack([index, np.where(shared, len(self.points) + site, index[:, 0])]),
            np.column_stack([sigma * b, tau * shared]),
            sigma**2 * v + tau**2 * ~shared,
        )

    @property
    def reported(self) -> Arrays:
        return (self.sites,)
