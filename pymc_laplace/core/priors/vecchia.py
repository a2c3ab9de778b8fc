"""Vecchia's approximation of a field: each site depends on its nearest earlier ones alone.

With B the coefficients of those regressions and v their residual variances, the smooth part has
precision (I - B)' diag(1 / v) (I - B). The nugget is a second, independent latent variable.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pymc_laplace.core.designs import PAIRS, Design
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.indexing import components
from pymc_laplace.core.kernels.metric import Metric
from pymc_laplace.core.kernels.pairs import Listed
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.priors.base import Extension, Innovations, Precision, places_of
from pymc_laplace.core.priors.field import SparseField, find_sites, shown
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays

# Sites closer than this share of the map's extent get one smooth value. Otherwise v would vanish
# into rounding, and the precision with it.
COINCIDENT = 1e-8
# Each point's variance grows by this share, which keeps v above it. The likelihood's rounding
# error is about 1e-16 / v, and with smooth kernels or close sites it would ruin standard errors.
RIDGE = 1e-8


class VecchiaField(SparseField):
    """Each of its nodes has `count` neighbours."""

    def __init__(
        self,
        kernel: Kernel,
        sites: Array,
        active: Array,
        has_nugget: bool,
        count: int,
        metric: Metric,
    ) -> None:
        super().__init__(kernel, sites, active, has_nugget, metric)
        self.count = count

    @property
    def approximation(self) -> Approximation:
        steps = tuple(self.metric.steps.tolist())
        return Approximation("vecchia", (), self.count, steps, self.extrapolates)

    def misfit(self, params: Arrays) -> Finding | None:
        steps = self.metric.following(self.kernel, params[2:]).steps
        if self.metric.distance(steps) < 2 or self.complete:
            return None
        return Finding(
            "approximation",
            "Vecchia's neighbours suit other ranges than the sampler visits, so the field is less "
            "accurate than it could be. A sampler keeps one set of neighbours.",
            "Use pml.sample, or choose them by the ranges of a fit, with pml.Vecchia(ls=...), "
            "which takes one for each column.",
        )

    @cached_property
    def _ordered(self) -> tuple[Array, Array]:
        """The points of the smooth part in max-min order, and the point of each site."""
        from pymc_laplace.core.priors.neighbors import maxmin_order

        scaled = self.metric.scaled(self.sites)
        close = KDTree(scaled).query_pairs(self._reach, output_type="ndarray")
        cluster = components(self.size, close[:, 0], close[:, 1])
        # Sorted first, so that ties do not depend on the order of the rows.
        by_position = np.lexsort(self.sites.T[::-1])
        heads = by_position[np.sort(np.unique(cluster[by_position], return_index=True)[1])]
        # Points without data come last, where they integrate out exactly.
        observed = (np.bincount(cluster, self.active) > 0)[cluster[heads]]
        parts = [part for part in (heads[observed], heads[~observed]) if len(part)]
        heads = np.concatenate([part[maxmin_order(scaled[part])] for part in parts])
        return self.sites[heads], np.argsort(cluster[heads])[cluster]

    @cached_property
    def _reach(self) -> float:
        return COINCIDENT * float(np.ptp(self.metric.scaled(self.sites), axis=0).max())

    @property
    def points(self) -> Array:
        return self._ordered[0]

    def neighbors(self) -> Array:
        """Of each point, padded with -1."""
        from pymc_laplace.core.priors.neighbors import earlier_neighbors

        count = max(min(self.count, len(self.points) - 1), 1)
        scaled = self.metric.scaled(self.points)
        nearest = earlier_neighbors(scaled, count)
        first = self._surroundings.observed
        if self.extrapolates and first < len(scaled):
            among = earlier_neighbors(scaled[first:], count)
            others = np.where(among < 0, -1, among + first)
            nearest[first:] = self._surroundings.spread(scaled[first:], nearest[first:], others)
        return nearest

    @cached_property
    def _surroundings(self) -> Any:
        from pymc_laplace.core.priors.surroundings import Surroundings

        observed = len(np.unique(self._ordered[1][self.active]))
        return Surroundings(self.metric.scaled(self.points), observed)

    @property
    def nodes(self) -> int:
        return len(self.points)

    @cached_property
    def index(self) -> Array:
        return np.column_stack([self._ordered[1], self.nuggets.reshape(self.size, -1)])

    @cached_property
    def _cliques(self) -> tuple[Listed, Array]:
        from pymc_laplace.core.priors.regressions import clique_pairs

        first, second, position = clique_pairs(self.neighbors())
        return Listed(self.points, first, second), position

    @property
    def entries(self) -> tuple[Array, Array]:
        pairs, _ = self._cliques
        return np.append(pairs.first, self.nuggets), np.append(pairs.second, self.nuggets)

    @property
    def complete(self) -> bool:
        return self.count >= len(self.points) - 1

    @property
    def approximate(self) -> bool:  # type: ignore[override]
        return not self.complete

    def _ridge(self, params: Arrays) -> float:
        """With all neighbours the field is exact, so it gets a smaller one, and only at need."""
        from pymc_laplace.core.priors.regressions import regress

        if not self.complete:
            return RIDGE
        pairs, position = self._cliques
        k = self.kernel.evaluate(pairs, params[2:])[0]
        clear = np.all(regress(k, position)[1] > RIDGE * k[position[:, -1]])
        return 0.0 if clear else RIDGE / 10

    def loading(self, params: Arrays) -> Array:
        return np.broadcast_to(np.array(params[: self.index.shape[1]]), self.index.shape)

    def precision(self, params: Arrays) -> Precision:
        from pymc_laplace.core.priors import regressions

        (pairs, position), ridge = self._cliques, self._ridge(params)
        k, back = self.kernel.evaluate(pairs, params[2:])
        k, variances = k.copy(), position[:, -1]
        k[variances] *= 1 + ridge
        b, v = regressions.regress(k, position)
        smooth = regressions.precision(b, v, position, len(k))

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            b_bar, v_bar = regressions.precision_pullback(b, v, position, Q_bar[: len(k)])
            k_bar = regressions.regress_pullback(k, position, b, v, b_bar, v_bar - logdet_bar / v)
            k_bar[variances] *= 1 + ridge
            return (loading_bar[:, 0].sum(), loading_bar[:, 1:].sum(), *back(k_bar))

        Q = np.concatenate([smooth, np.ones(self.variables - self.nodes)])
        return Precision(Q, -float(np.log(v).sum()), pullback)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.metric.scaled(self.points))

    def smooth(self, params: Arrays, places: Array) -> Extension:
        from pymc_laplace.core.priors.regressions import regress

        sigma, rows, scaled = params[0], len(places), self.metric.scaled(places)
        count = self.nodes if self.complete else self.count  # an exact field predicts exactly
        distance, index = self._tree.query(scaled, k=list(range(1, count + 1)))
        if self.extrapolates:
            index = self._surroundings.spread(scaled, index)
        b, v = np.zeros(index.shape), np.zeros(rows)
        known = distance[:, 0] <= self._reach
        b[known, 0], index[known] = 1, index[known, :1]
        apart, points = np.flatnonzero(~known), np.vstack([self.points, places])
        clique = np.column_stack([index, self.nodes + np.arange(rows)])
        if len(apart):
            i, j = np.tril_indices(count + 1)
            pairs = Listed(points, clique[apart][:, i], clique[apart][:, j])
            k = self.kernel.evaluate(pairs, params[2:])[0]
            k[:, np.flatnonzero(i == j)[:-1]] *= 1 + self._ridge(params)
            position = np.arange(k.size, dtype=np.int32).reshape(k.shape)
            b[apart], v[apart] = regress(k.ravel(), position)

        def noise(i: Array, j: Array) -> Array:
            """What two regressions leave is correlated, as the kernel has it."""
            covariance, residual = np.where(i == j, v[i], 0.0), np.insert(-b, count, 1, axis=1)
            pairs = np.flatnonzero((i != j) & ~known[i] & ~known[j])
            for first in range(0, len(pairs), step := PAIRS // count**2 + 1):
                batch = pairs[first : first + step]
                p, q = i[batch], j[batch]
                ends = np.broadcast_arrays(clique[p][:, :, None], clique[q][:, None])
                k = self.kernel.evaluate(Listed(points, *ends), params[2:])[0]
                covariance[batch] = np.einsum("ia,iab,ib->i", residual[p], k, residual[q])
            return sigma**2 * covariance

        return Extension(index, sigma * b, ~known, noise)

    def joined(self, places: Array) -> tuple[VecchiaField, Array]:
        """The field on its sites and then on these places, without data, and the site of each."""
        site, sites = find_sites(np.vstack([self.sites, places]))
        active = np.arange(len(sites)) < self.size
        field = VecchiaField(self.kernel, sites, active, self.has_nugget, self.count, self.metric)
        field.extrapolates = self.extrapolates
        return field, site[self.size :]

    def innovations(self, new: Design) -> Innovations | None:
        """Given the variables of the old sites, the others have their block of Q as precision."""
        joined, site = self.joined(places_of(new))
        if joined.size == self.size:
            return None
        open_ = np.ones(joined.variables, bool)
        open_[joined.index[: self.size]] = False
        if not open_.any():
            return None
        (rows, cols), rank = joined.entries, np.cumsum(open_) - 1
        kept = open_[rows] & open_[cols]
        analysis = analyse(rank[-1] + 1, rank[rows[kept]], rank[cols[kept]])

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            factor = analysis.factor(joined.precision(params).Q[kept])
            A = joined.loading_matrix(shown(params, new))[site]
            return A[:, open_] @ factor.root(rng.standard_normal((open_.sum(), draws)))

        return draw
