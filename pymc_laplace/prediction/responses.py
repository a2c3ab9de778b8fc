"""The distribution of a mean response that is more than the inverse link of one predictor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtri

from pymc_laplace.core.families.base import Family, normal_rule
from pymc_laplace.core.families.ordered_logistic import between
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.mixture import Mixture, pooled

# Fibonacci lattices, which put a quantile within about 0.02 and 0.05 standard deviations
FINE, COARSE = (2584, 1597), (610, 377)


@dataclass(frozen=True)
class Pair:
    """A predictor and another quantity, which are jointly normal in each component."""

    predictor: Mixture
    other: Array
    variance: Array | float = 0.0
    covariance: Array | float = 0.0

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        """The predictor's move for each standard deviation of the other, and what is left."""
        slope = self.covariance / np.sqrt(np.maximum(self.variance, 1e-300))
        return slope, np.maximum(self.predictor.variance - slope**2, 0)

    def nodes(self) -> Iterator[tuple[float, Array, Mixture]]:
        """Weights, values of the other, and the predictor given each."""
        if not np.any(self.variance):
            yield 1.0, self.other, self.predictor
            return
        (slope, left), sd = self._regression, np.sqrt(np.maximum(self.variance, 1e-300))
        for weight, step in normal_rule(0 * sd, sd**2, tilted=True):
            given = Mixture(self.predictor.mean + slope * step / sd, left)
            yield weight, self.other + step, given if np.any(slope) else self.predictor

    def lattice(self, count: int, stride: int) -> tuple[Array, Array, Array]:
        """Equally likely values: the component of each, the predictor and the other."""
        k, shape = np.arange(count), self.predictor.mean.shape
        component = np.random.default_rng(0).permutation(count) % shape[0]
        u, v = ndtri((np.array([k, k * stride % count]) + 0.5) / count)[..., None]
        arrays = self.predictor.mean, *self._regression, self.other, np.sqrt(self.variance)
        mean, slope, left, other, sd = (np.broadcast_to(a, shape)[component] for a in arrays)
        return component, mean + slope * v + np.sqrt(left) * u, other + sd * v


class _OnLattice:
    _values: Array

    def above(self, level: float) -> Array:
        return (self._values > level).mean(axis=0)

    def quantile(self, p: float) -> Array:
        return np.quantile(self._values, p, axis=0, method="hazen")


def _moments(terms: Iterator[tuple[float, Array, Array]]) -> tuple[Array, Array]:
    """From weights, means and variances."""
    total, centre, spread = 0.0, np.zeros(()), np.zeros(())
    for weight, mean, variance in terms:
        total, gap = total + weight, mean - centre
        centre = centre + weight / total * gap
        spread = spread + weight * (variance + gap * (mean - centre))
    return pooled(centre, spread / total)


@dataclass(frozen=True)
class MeanResponse(_OnLattice):
    """The mean under `family`, times expit of the other of the pair."""

    family: Family
    pair: Pair

    def _expectations(self) -> Iterator[tuple[float, Array, Array]]:
        last = None
        for weight, odds, given in self.pair.nodes():
            if given is not last:
                last, (mean, variance) = given, self.family.expectation(given.mean, given.variance)
            yield weight, expit(odds) * mean, expit(odds) ** 2 * variance

    def moments(self) -> tuple[Array, Array]:
        if len(self.pair.predictor.mean) > 1 and not self.family.known_support:
            return self._values.mean(axis=0), self._values.var(axis=0)  # each mean is an integral
        return _moments(self._expectations())

    @cached_property
    def _values(self) -> Array:  # type: ignore[override]
        component, f, odds = self.pair.lattice(*(FINE if self.family.known_support else COARSE))
        inputs = [v[component] if np.ndim(v) == 2 else v for v in self.family.inputs]
        return expit(odds) * self.family.given(inputs).inverse_link(f)

    def _along(self, z: Array) -> Array:
        mean, variance = self.pair.predictor.mean, self.pair.predictor.variance
        return expit(self.pair.other) * self.family.inverse_link(
            mean + z[:, None] * np.sqrt(variance)
        )

    @cached_property
    def _direction(self) -> Array | None:
        """1 or -1 for each point, if all are monotone functions of one normal predictor."""
        if len(self.pair.predictor.mean) > 1 or np.any(self.pair.variance):
            return None
        values = self._along(np.linspace(-3.5, 3.5, 8))
        sign = np.where(values[-1] < values[0], -1, 1)
        return (
            sign if (sign * np.diff(values, axis=0) >= -1e-9 * np.abs(values[1:])).all() else None
        )

    def quantile(self, p: float) -> Array:
        if self._direction is None:
            return super().quantile(p)
        rising, falling = self._along(ndtri(np.array([p, 1 - p])))
        return np.where(self._direction > 0, rising, falling)


@dataclass(frozen=True)
class Category(_OnLattice):
    """Its probability, from the predictor less its lower cutpoint, and from its width.

    The `lowest` category has none, and takes its upper cutpoint less the predictor.
    """

    pair: Pair
    link: str
    lowest: bool

    def _probability(self, f: Array, width: Array) -> Array:
        if self.lowest:
            return between(-f, -np.inf, 0.0, self.link)
        return between(f, 0.0, np.abs(width), self.link)

    def moments(self) -> tuple[Array, Array]:
        return _moments(
            (weight * inner, self._probability(f, width), np.zeros(()))
            for weight, width, given in self.pair.nodes()
            for inner, f in normal_rule(given.mean, given.variance, tilted=False)
        )

    @cached_property
    def _values(self) -> Array:  # type: ignore[override]
        _, f, width = self.pair.lattice(*FINE)
        return self._probability(f, width)


def averaged_odds(pair: Pair) -> tuple[Array, Mixture]:
    """The log odds of the mean psi, and the predictor of the rows that are no extra zeros."""
    mean, sums = pair.predictor.mean, np.zeros((5, *pair.predictor.mean.shape))
    for weight, odds, given in pair.nodes():
        gap, psi = given.mean - mean, weight * expit(odds) + 1e-300 + 0 * mean
        sums += [
            psi,
            weight * expit(-odds) + 0 * mean,
            psi * gap,
            psi * gap**2,
            psi * given.variance,
        ]
    psi, rest, (shift, square, left) = sums[0], sums[1] + 1e-300, sums[2:] / sums[0]
    return np.log(psi) - np.log(rest), Mixture(
        mean + shift, left + np.maximum(square - shift**2, 0)
    )
