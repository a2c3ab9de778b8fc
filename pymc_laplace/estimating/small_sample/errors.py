"""The errors that a fit reports, with the allowance for its estimated variances."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.small_sample.freedom import Freedom, t_quantile
from pymc_laplace.estimating.small_sample.maximum import tempered
from pymc_laplace.estimating.uncertainty.wald import Uncertainty, holding
from pymc_laplace.model.graph import ModelGraph

STEP = 1e-4  # of a standard error, for a slope


class SmallSampleUncertainty(Uncertainty):
    """The spread is that of the `restricted` likelihood. What either leaves open stays open."""

    def __init__(self, fitted: Uncertainty, restricted: Uncertainty, freedom: Freedom) -> None:
        super().__init__(fitted.identifiability, fitted.graph)
        self.fitted, self.restricted, self.freedom = fitted, restricted, freedom
        self.slopes, self.root, self.centre = fitted.slopes, restricted.root, restricted.centre
        self.confounded, self.on_boundary = fitted.confounded, fitted.on_boundary
        self.singular = fitted.singular | restricted.singular

    def of(self, graph: ModelGraph) -> Uncertainty:
        return SmallSampleUncertainty(
            self.fitted.of(graph), self.restricted.of(graph), self.freedom
        )

    @cached_property
    def _along_coefficients(self) -> Array:
        return self._along(self.freedom.adjustment.directions)

    @cached_property
    def _along_dispersions(self) -> Array:
        return self._along(self.freedom.dispersion_rows.directions)

    def _along(self, directions: Array) -> Array:
        """The slopes of the values along these columns in z."""
        natural, z = self.graph.natural_flat, self.estimate.z
        step = STEP if all(v.dtype == "float64" for v in self.graph.values) else 1e-2
        moves = step * directions.T
        with np.errstate(invalid="ignore"):
            slopes = [(natural(z + move) - natural(z - move)) / (2 * step) for move in moves]
        return np.nan_to_num(np.reshape(slopes, (-1, len(self.root))).T, posinf=0, neginf=0)

    def _moments(self, weights: Array | None) -> tuple[Array, Array]:
        slopes, root = self._along_coefficients, self.root
        if weights is not None:
            used = weights.any(axis=0)
            slopes, root = weights[:, used] @ slopes[used], weights[:, used] @ root[used]
        return slopes, np.sum(root**2, axis=1)

    def df(self, weights: Array | None = None) -> Array:
        slopes = self._along_dispersions if weights is None else weights @ self._along_dispersions
        of_rows = self.freedom.dispersion_rows.df(slopes)
        return np.minimum(self.freedom.df(*self._moments(weights)), of_rows)

    @cached_property
    def arbitrary(self) -> Array:
        """Which values have an error that rests on a variance which is not identified."""
        return self.freedom.is_open(*self._moments(None))

    @cached_property
    def flat(self) -> Array:
        return self.fitted.flat | self.restricted.flat | self.arbitrary

    def undetermined(self, weights: Array) -> Array:
        restricted, used = self.restricted, weights.any(axis=0)
        flat = restricted.identifiability.is_flat(weights[:, used] @ restricted.slopes[used])
        arbitrary = self.freedom.is_open(*self._moments(weights))
        return self.fitted.undetermined(weights) | flat | arbitrary

    @cached_property
    def se(self) -> Array:
        se = self.restricted.se
        if self.freedom.is_bent:
            se = np.where(np.isinf(self.df()), np.maximum(se, self.fitted.se), se)
        return np.where(np.isinf(self.fitted.se) | self.flat, np.inf, se)

    def intervals(self, prob: float) -> Array:
        """A scale's is around its restricted estimate, and always holds the fit's own."""
        ends = self.restricted.wald(t_quantile(prob, self.df()))
        ends = holding(ends, np.where(self.on_boundary, self._limit, self.fitted.centre))
        if self.freedom.is_bent:
            ends = _hull(ends, self.fitted.intervals(prob))
        whole = self.unidentified | self.singular
        return np.where(whole[:, None], self._support, ends) if whole.any() else ends

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Each is divided by the root of a chi-square, at one quantile for all its entries."""
        information, centre = self.restricted.information, self.estimate.z
        root = information.jacobian @ information.root
        df = self.freedom.df(self.freedom.adjustment.directions, np.sum(root**2, axis=1))
        z, finite = self.restricted.draws(rng, count), np.isfinite(df)
        factor = np.sqrt(df[finite] / special.chdtri(df[finite], rng.random((count, 1))))
        z[:, finite] = centre[finite] + (z - centre)[:, finite] * factor
        return z

    def log_rise(self, rise: Array, se: Array) -> Array:
        return tempered(rise, se, self.freedom.fewest)

    def widened(self, ends: Array, prob: float) -> Array:
        """Other intervals that take the variances as known, with the same allowance.

        A coefficient's ends move as far as Wald's do. A scale's reach at least as far as Wald's.
        """
        wide, narrow = self.intervals(prob), self.fitted.intervals(prob)
        with np.errstate(invalid="ignore"):
            moved = np.where(np.isfinite(wide - narrow), ends + wide - narrow, wide)
        moved = moved.clip(*self._support.T[..., None])
        return np.where(np.isfinite(self.df())[:, None], moved, _hull(ends, wide))


def _hull(ends: Array, others: Array) -> Array:
    return holding(holding(ends, others[:, 0]), others[:, 1])
