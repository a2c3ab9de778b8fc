"""What the three forms of a repeated prior share: their values and their covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.indexing import distinct, distinct_rows
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.priors.base import Covariance, Listing, Prior, places_of
from pymc_laplace.core.repeated.dynamics import Dynamics
from pymc_laplace.core.repeated.series import Series
from pymc_laplace.core.types import Array, Arrays


class Repeated(Prior):
    """Value j is the value `own[j]` of the inner prior, in the copy `copy[j]`; sorted by copy.

    Its parameters are the inner ones, and then rho if it `has_rho`. Its places are the inner
    ones, and then the label of a copy. Independent copies have no `dynamics`.
    """

    def __init__(
        self,
        inner: Prior,
        series: Series,
        dynamics: Dynamics | None,
        copy: Array,
        value: Array,
        gridded: bool,
        base: Prior,
    ) -> None:
        """It is `gridded` if every copy has all the inner values."""
        self.declared = base
        self.inner, self.series, self.copy, self.own = inner, series, copy, value
        self.dynamics, self.has_rho = dynamics, dynamics is not None and not dynamics.walk
        self.evolves = inner.evolves or dynamics is not None
        self.spread = inner.spread * series.spread
        self.gridded, self.shape = gridded, (len(value),)
        if gridded and inner.size > 1:
            self.shape = (series.count, *inner.shape)
        self.sites = None if inner.sites is None else inner.sites[value]
        self.singular, self.approximate = inner.singular or series.singular, inner.approximate
        self.group = series.group[copy]

    def split(self, params: Arrays) -> tuple[Arrays, float]:
        """The inner parameters, and rho."""
        return (params[:-1], float(params[-1])) if self.has_rho else (params, 0.0)

    def merged(self, inner: Arrays, rho: float) -> Arrays:
        """The reverse of `split`, for their adjoints."""
        return (*inner, np.asarray(rho)) if self.has_rho else inner

    def unpack(self, new: Design) -> tuple[Design, Array, Array]:
        """The distinct inner places, and for each place the inner one and the label."""
        places, width = places_of(new), self.series.labels.shape[1]
        at, inner = distinct_rows(places[:, :-width])
        return Design.at(inner, new.nugget), at, places[:, -width:].astype(np.int64)

    @property
    def places(self) -> Array:
        return np.hstack([self.inner.places[self.own], self.series.labels[self.copy]])

    @property
    def base(self) -> Prior:
        return self.declared

    @property
    def lags(self) -> tuple[float, ...]:
        if not self.has_rho:
            return self.inner.lags
        gaps = self.series.gap / self.series.clock.step
        return (*self.inner.lags, float(np.median(gaps)) if len(gaps) else 1.0)

    @cached_property
    def block(self) -> Array:
        return distinct([self.group, self.inner.block[self.own]], self.size)[0]

    def fold(self, level: Array) -> Array:
        """Whole groups, or whole times if it has no groups."""
        copy = level if self.gridded else self.copy[level]
        return self.series.group[copy] if self.series.labels.shape[1] > 1 else copy

    def listed(self, i: Array, j: Array) -> Listing:
        inner, labels = self.inner.listed(self.own[i], self.own[j]), self.series.labels
        series = self.series.listed(labels[self.copy[i]], labels[self.copy[j]])

        def evaluate(params: Arrays) -> tuple[Array, Callable[[Array], Arrays]]:
            theta, rho = self.split(params)
            (k, theta_bar), (c, rho_bar) = inner(theta), series(rho)
            return k * c, lambda bar: self.merged(theta_bar(bar * c), rho_bar(bar * k))

        return evaluate

    @cached_property
    def _within_groups(self) -> tuple[Array, Array, Listing]:
        """The pairs of values in the lower triangle of each group."""
        first, rows = np.searchsorted(self.group, self.group), np.arange(self.size)
        i = np.repeat(rows, counts := rows - first + 1)
        j = i + np.arange(len(i)) - np.repeat(np.cumsum(counts) - 1, counts)
        return i, j, self.listed(i, j)

    def covariance(self, params: Arrays) -> Covariance:
        (i, j, evaluate), K = self._within_groups, np.zeros((self.size,) * 2, order="F")
        K[i, j], back = evaluate(params)
        return Covariance(K, lambda K_bar: back(K_bar[i, j] * (2 - (i == j))))

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if not name.startswith("_")}

    @property
    def approximation(self) -> Approximation | None:
        return self.inner.approximation

    def misfit(self, params: Arrays) -> Finding | None:
        return self.inner.misfit(self.split(params)[0])

    def resolves(self, params: Arrays) -> bool:
        return self.inner.resolves(self.split(params)[0])

    def accuracy_warnings(self, params: Arrays) -> Iterator[Finding]:
        return self.inner.accuracy_warnings(self.split(params)[0])
