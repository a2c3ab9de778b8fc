"""The copies of an effect, and their correlation: rho**lag within a group, and else zero.

A copy's label is a row of whole numbers: the keys of its group, and then its time. Copies that
have no time get the time 0, and a rho of 0. A lag is counted in the steps of a `Clock`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solveh_banded

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.indexing import sorted_rows
from pymc_laplace.core.priors.base import Extension
from pymc_laplace.core.types import Array

# From rho, the covariances of some pairs of copies, and the map from their adjoint to that of rho
SeriesListing = Callable[[float], tuple[Array, Callable[[Array], float]]]


def lags(first: Array, second: Array) -> tuple[Array, Array]:
    """For pairs of labels, whether they are of one group, and their distance in time."""
    same = (first[..., :-1] == second[..., :-1]).all(axis=-1)
    return same, np.abs(first[..., -1] - second[..., -1]) * same


@dataclass(frozen=True)
class Clock:
    """rho is the correlation over `step` units of time.

    A negative one turns the sign at each step from the `origin`, which keeps the series Markov at
    any times between those. A lag across an odd number of such turns is written as negative.
    """

    step: int = 1
    origin: int = 0

    def lags(self, first: Array, second: Array) -> tuple[Array, Array]:
        same, lag = lags(first, second)
        if self.step == 1:
            return same, lag
        before, after = ((label[..., -1] - self.origin) // self.step for label in (first, second))
        return same, np.where((after - before) % 2, -lag, lag)

    def power(self, rho: Any, lag: Array) -> Any:
        """Of a number or a tensor."""
        if self.step == 1:
            return rho**lag
        return (1 - 2.0 * (rho < 0) * (lag < 0)) * abs(rho) ** (np.abs(lag) / self.step)

    def slope(self, rho: float, lag: Array) -> Array:
        if self.step == 1:
            return lag * rho ** np.maximum(lag - 1, 0)
        steps, sign = np.abs(lag) / self.step, np.where((rho < 0) & (lag >= 0), -1, 1)
        return sign * steps * max(abs(rho), 1e-100) ** (steps - 1)


UNIT = Clock()


class Series:
    """`labels` are distinct and sorted. A copy in `later` follows the one before it by `gap`.

    This one is an autoregression, whose variables are its copies. `walks.py` has the others.
    """

    singular = False

    def __init__(self, labels: Array, clock: Clock = UNIT) -> None:
        self.labels, self.count, self.clock = labels, len(labels), clock
        self.linked = np.append(False, lags(labels[1:], labels[:-1])[0])
        self.later, self.group = np.flatnonzero(self.linked), np.cumsum(~self.linked) - 1
        self.gap = labels[self.later, -1] - labels[self.later - 1, -1]

    @staticmethod
    def of(labels: Array) -> tuple[Series, Array]:
        """From any labels, with the copy of each."""
        copy, distinct = sorted_rows(labels)
        return Series(distinct), copy

    def at(self, labels: Array) -> tuple[Series, Array]:
        """The same process at any other labels, with the copy of each."""
        copy, distinct = sorted_rows(labels)
        return self._with(distinct), copy

    def _with(self, labels: Array) -> Series:
        return type(self)(labels, self.clock)

    def complete(self) -> tuple[Series, Array]:
        """With all the copies that a sparse precision needs, and the place of each of its own."""
        return self, np.arange(self.count)

    @property
    def spread(self) -> float:
        """About the standard deviation of a copy."""
        return 1.0

    @property
    def variables(self) -> int:
        return self.count

    @property
    def noise(self) -> int:
        """How many rows `colour` takes."""
        return self.count

    @cached_property
    def basis(self) -> Extension:
        """Each copy as a sum of variables."""
        return Extension(np.arange(self.count)[:, None], np.ones((self.count, 1)))

    @property
    def links(self) -> tuple[Array, Array]:
        """The entries below the diagonal of the variables' precision."""
        return self.later, self.later - 1

    @property
    def positions(self) -> Array:
        """Of the variables along a line, on which those that are linked lie close."""
        return np.arange(self.count)

    @cached_property
    def lengths(self) -> Array:
        return np.bincount(self.group)

    @cached_property
    def _lags(self) -> Array:
        """The lag of each copy in `later`."""
        return self.clock.lags(self.labels[self.later], self.labels[self.later - 1])[1]

    def covariance(self, rho: float, first: Array, second: Array) -> Array:
        same, lag = self.clock.lags(first, second)
        return same * self.clock.power(rho, lag)

    def listed(self, first: Array, second: Array) -> SeriesListing:
        same, lag = self.clock.lags(first, second)
        lag, which = np.unique(lag, return_inverse=True)

        def evaluate(rho: float) -> tuple[Array, Callable[[Array], float]]:
            def pullback(bar: Array) -> float:
                return float(self.clock.slope(rho, lag) @ np.bincount(which, bar))

            return same * self.clock.power(rho, lag)[which], pullback

        return evaluate

    def precision(self, rho: float) -> tuple[Array, Array, float, Callable[..., float]]:
        """Its diagonal, its entry for each link, its log-determinant, and the adjoint of rho."""
        if not abs(rho) < 1:
            raise NumericalError("an autoregression needs -1 < rho < 1")
        phi, later = self.clock.power(rho, self._lags), self.later
        v = (1 - phi) * (1 + phi)
        ends = np.concatenate([later, later - 1])
        diagonal = 1 + np.bincount(ends, np.tile(phi**2 / v, 2), self.count)

        def pullback(diagonal_bar: Array, link_bar: Array, logdet_bar: float) -> float:
            both = diagonal_bar[later] + diagonal_bar[later - 1]
            phi_bar = (2 * phi * (both + v * logdet_bar) - (1 + phi**2) * link_bar) / v**2
            return float(phi_bar @ self.clock.slope(rho, self._lags))

        return diagonal, -phi / v, -float(np.log(v).sum()), pullback

    def solver(self, rho: float) -> Callable[[Array], Array]:
        """Multiplies a matrix by the covariance of the variables."""
        band = np.zeros((2, self.count))
        band[1], band[0, self.later] = self.precision(rho)[:2]
        return lambda B: solveh_banded(band, B) if len(self.later) else B / band[1, :, None]

    def root(self, rho: float, z: Array) -> Array:
        """Draws of the variables, from as many independent rows."""
        return self.colour(rho, z)

    def _transitions(self, rho: Any) -> tuple[Any, Any]:
        """Each copy's regression on the one before it, and the variance that is left."""
        lag = np.full(self.count, self.clock.step)
        lag[self.later] = self._lags
        phi = self.clock.power(rho, lag) * self.linked
        return phi, 1 - phi**2

    def colour(self, rho: Any, z: Any) -> Any:
        """Correlate independent rows of z, an array or a tensor, in log2(length) steps."""
        phi, variance = self._transitions(rho)
        x, rows, step = variance[:, None] ** 0.5 * z, np.arange(self.count), 1
        while step < self.lengths.max():
            earlier = np.maximum(rows - step, 0)
            x, phi, step = x + phi[:, None] * x[earlier], phi * phi[earlier], 2 * step
        return x

    def groups_of(self, new: Array) -> Array:
        """Of each new label. A new group gets any, with which it has no correlation."""
        return self.group[self._either_side(new)[:, 0]]

    def neighbours(self, new: Array) -> Array:
        """For each new label, the copies of the `complete` series that foretell it."""
        return self._either_side(new)

    def _either_side(self, new: Array) -> Array:
        """For each new label, the copies of its group on either side, or the nearest one twice."""
        joint, copy = Series.of(np.vstack([self.labels, new]))
        old, at = copy[: self.count], copy[self.count :]
        before = np.maximum(np.searchsorted(old, at, "right") - 1, 0)
        after = np.minimum(np.searchsorted(old, at), self.count - 1)
        left, right = (joint.group[old[side]] == joint.group[at] for side in (before, after))
        return np.column_stack([np.where(left, before, after), np.where(right, after, before)])

    def kriging(self, rho: float, new: Array, neighbours: Array) -> Array:
        """The weights of those neighbours in the conditional mean."""
        p, q = (self.covariance(rho, new, self.labels[side]) for side in neighbours.T)
        q = q * (neighbours[:, 0] != neighbours[:, 1])
        return np.column_stack([p * (1 - q * q), q * (1 - p * p)]) / (1 - (p * q) ** 2)[:, None]

    def coloured_draws(self, rho: float, z: Array, draws: int) -> Array:
        """From rows by (`noise` and draws), to correlated copies by rows by draws."""
        by_noise = z.reshape(len(z), self.noise, draws).swapaxes(0, 1).reshape(self.noise, -1)
        return self.colour(rho, by_noise).reshape(self.count, len(z), draws)
