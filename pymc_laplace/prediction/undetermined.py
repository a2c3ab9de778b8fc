"""Predictions that depend on what the data do not determine.

The estimates' covariance leaves out collinear, separated and flat directions, whose variance is
infinite. A prediction that changes along one of them gets an infinite error instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_laplace.core.errors import warn
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.points import Points

SATURATED = 1e-9  # this near an end of its range, relative to it, a mean has too few digits left


Changes = Callable[[Callable[[Array], Array]], Array]


class Undetermined:
    """`marked` says which points are. `changes` tells which values of a function of z move
    along an open direction, if there is any. The error of the `arbitrary` points rests on a
    variance that the data leave open.
    """

    def __init__(
        self, points: Points, changes: Changes | None = None, arbitrary: Array | None = None
    ) -> None:
        self.points, self.changes = points, changes
        self.arbitrary = np.zeros(points.rows, bool) if arbitrary is None else arbitrary
        self.marked = self.arbitrary if changes is None else self.arbitrary | self._moving(changes)
        if self.marked.any():
            warn(
                f"{self.marked.sum():,} of the points, from row {self.marked.argmax()}, depend on "
                "a coefficient that the data do not determine, as through collinearity or "
                "separation. Their means may be arbitrary, and their errors have no bound. See "
                "fit.check()."
            )

    def _moving(self, changes: Changes) -> Array:
        with np.errstate(all="ignore"):
            moving = np.asarray(changes(self._inputs).any(axis=0))
            if moving.any() and self.points.target.scale != "link":
                # The inputs may make up for each other, as an intercept and cutpoints do.
                saturated = (self._distances(self.points.z) == -np.inf).any(axis=0)
                moving &= changes(self._distances).any(axis=0) | saturated
        return moving

    def _inputs(self, z: Array) -> Array:
        """Each predictor, and the family's log odds of a zero and its cutpoints."""
        points, values = self.points, self.points.fixed(z, self.points.everything)
        located = [
            value
            for key, value in values.items()
            if key.kind == "predictor" or (key.kind == "parameter" and not points.role(key).is_size)
        ]
        return np.array(located)

    def _response(self, z: Array) -> tuple[Family, Array]:
        """The family, and its predictor without the effects."""
        points, values = self.points, self.points.fixed(z, self.points.everything)
        return points.family(points.everything, values), values[points.main]

    def _distances(self, z: Array) -> Array:
        """The log distance of the mean from each end of its range, or without ends the mean."""
        family, eta = self._response(z)
        mean, ends = family.inverse_link(eta), _limits(family, eta)
        distances = np.abs(mean - ends)
        distances[distances < SATURATED * np.abs(ends)] = 0
        unbounded = np.where(np.isinf(ends).all(axis=0), mean, 0.0)
        return np.where(np.isfinite(ends), np.log(distances), unbounded)

    def range(self) -> Array:
        """The least and the most that each point can be, on its scale."""
        scale, (family, eta) = self.points.target.scale, self._response(self.points.z)
        if scale == "link" or self.points.categories:
            return np.outer(
                [0, 1] if self.points.categories else [-np.inf, np.inf], np.ones(len(eta))
            )

        def ends(part: Family, eta: Array) -> Array:
            if scale == "observation":
                return np.array(np.broadcast_arrays(*part.support, eta)[:2], float)
            lower, upper = _limits(part.plain, eta)
            return np.array([lower if part.log_odds is None else np.minimum(lower, 0), upper])

        with np.errstate(all="ignore"):
            return family.each(ends, eta)

    def widen(self, table: Array) -> None:
        """In a table of mean, error, both ends and any exceedances, by points, by categories."""
        if self.marked.any():
            table[1, self.marked] = np.inf
            table[2:4, self.marked] = self.range()[:, self.marked, None]
            table[4:, self.marked] = np.nan

    def totals(self, adding: Any) -> Array:
        """Which sums by this matrix are undetermined. A point that adds nothing spoils none."""
        counted = abs(adding)
        spoiled = counted @ self.marked > 0
        if self.changes is None or not spoiled.any():
            return spoiled

        def log_size(z: Array) -> Array:
            family, eta = self._response(z)
            return np.log(np.abs(adding @ family.inverse_link(eta)))

        with np.errstate(all="ignore"):
            moving = self.changes(log_size)
        return spoiled & (moving | (counted @ ~self.marked == 0) | (counted @ self.arbitrary > 0))


def _limits(family: Family, eta: Array) -> Array:
    """Of the mean, as the predictor falls and as it grows."""
    ends = np.outer([-np.inf, np.inf], np.ones(len(eta)))
    limits = np.array([family.inverse_link(end) for end in ends])
    return np.sort(np.where(np.isnan(limits), ends, limits), axis=0)
