"""Ranked categories: logit P(Y <= values[j]) = cutpoints[j] - f."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.families.links import softplus
from pymc_laplace.core.roles import FINITE, Role
from pymc_laplace.core.types import Array, Arrays


class OrderedLogisticDensity(Density):
    """Between the cutpoints a and b, p = expit(f - a) expit(b - f) (1 - exp(a - b))."""

    def __init__(self, rank: Array, lower: Array, upper: Array, count: int) -> None:
        self.rank, self.lower, self.upper, self.count = rank, lower, upper, count
        with np.errstate(divide="ignore"):
            self.constant = np.log(-np.expm1(lower - upper))

    def _sides(self, f: Array, order: int) -> tuple[list[Array], list[Array]]:
        below = [-((-1) ** k) * d for k, d in enumerate(softplus(self.lower - f, order))]
        return below, [-d for d in softplus(f - self.upper, order)]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return list(map(np.add, *self._sides(f, order)))

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        below, above = (side[1:] for side in self._sides(f, order + 1))
        width = 1 / np.expm1(self.upper - self.lower)
        below[0], above[0] = below[0] + width, above[0] - width
        return [
            [
                -np.where(self.rank == j, b, np.where(self.rank == j + 1, a, 0.0))
                for a, b in zip(below, above, strict=True)
            ]
            for j in range(self.count)
        ]


@dataclass(frozen=True)
class OrderedLogisticFamily(Family):
    """Each cutpoint is a parameter of its own. Its mean is that of the category's value."""

    cutpoints: tuple[Any, ...]
    names: tuple[Any, ...] | None = None  # of the categories, unless they are 0, 1, 2 and so on
    name = "OrderedLogistic"
    whole = True
    link_name, multiplies = "logit", True
    plain_link = False

    @property
    def categories(self) -> int:  # type: ignore[override]
        return len(self.cutpoints) + 1

    @property
    def labels(self) -> tuple[Any, ...]:  # type: ignore[override]
        return self.names or tuple(range(self.categories))

    @property
    def values(self) -> Array:
        """The response in each category: its label if all are rising whole numbers, or its rank."""
        whole = all(isinstance(label, Integral) for label in self.labels)
        rising = whole and all(a < b for a, b in pairwise(self.labels))
        return np.array(self.labels if rising else range(self.categories), np.int64)

    @property
    def recoded(self) -> tuple[Any, ...]:  # type: ignore[override]
        return () if self.labels == tuple(self.values) else self.labels

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return float(self.values[0]), float(self.values[-1])

    @property
    def placeholder(self) -> float:  # type: ignore[override]
        return self.support[0]

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role("cutpoints", "cutpoint", FINITE),) * len(self.cutpoints)

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.cutpoints

    def given(self, inputs: Sequence[Any]) -> Self:
        return replace(self, cutpoints=(*inputs, *self.cutpoints[len(inputs) :]))

    def check(self, y: Array) -> None:
        (low, high), count = self.values[[0, -1]], len(self.cutpoints)
        refuse_rows(
            ~np.isin(y, self.values) & ~np.isnan(y),
            y,
            f"With {count} cutpoints, `observed` must be a category from {low} to {high}",
            "Count the categories from 0 or list them in `categories`, give one cutpoint fewer "
            "than there are categories, and mark a missing one with NaN, not -1.",
        )

    def violation(self) -> str | None:
        ordered = all(np.all(a <= b) for a, b in pairwise(self.cutpoints))
        return super().violation() or (None if ordered else "`cutpoints` must increase")

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        counts = np.bincount(np.searchsorted(self.values, y), minlength=self.categories) + 0.5
        cuts = special.logit(np.cumsum(counts)[:-1] / counts.sum())
        # A fixed cutpoint leaves the level to `eta`.
        gaps = (
            np.mean(c) - cut
            for c, cut, moves in zip(self.cutpoints, cuts, free, strict=True)
            if not moves
        )
        return tuple(map(np.asarray, cuts + next(gaps, 0.0)))

    def _above(self, y: Array) -> Array:
        """The cutpoint above category y, which is infinite at the ends."""
        inside = [y < value for value in self.values]
        return np.select(inside, [-np.inf, *self.cutpoints], np.inf)

    def density(self, y: Array) -> Density:
        rank = np.searchsorted(self.values, y)
        return OrderedLogisticDensity(rank, self._above(y - 1), self._above(y), len(self.cutpoints))

    def initial(self, y: Array) -> Array:
        if self.cutpoints[0] is None:
            return np.full(np.shape(y), np.nan)
        low, high = self.cutpoints[0] - 2, self.cutpoints[-1] + 2
        return (self._above(y - 1).clip(low, high) + self._above(y).clip(low, high)) / 2

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return self._above(y), np.ones(np.shape(y))

    def inverse_link(self, f: Array) -> Array:
        rises = zip(np.diff(self.values), self.cutpoints, strict=True)
        return reduce(np.add, (rise * special.expit(f - c) for rise, c in rises), self.values[0])

    def probabilities(self, f: Array) -> Array:
        """Of each category, along a new last axis."""
        # Draws from the error of the estimates may cross.
        edges = pairwise([-np.inf, *np.sort(np.broadcast_arrays(*self.cutpoints), axis=0), np.inf])
        return np.stack([between(f, *pair) for pair in edges], axis=-1)

    def variance(self, f: Array) -> Array:
        p, values = self.probabilities(f), self.values
        return (p * (values - (p @ values)[..., None]) ** 2).sum(axis=-1)

    def cdf(self, y: Array, f: Array) -> Array:
        return special.expit(self._above(y) - f)

    def sf(self, y: Array, f: Array) -> Array:
        return special.expit(f - self._above(y))

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        latent = f + rng.logistic(size=f.shape)
        return self.values[np.sum([latent > c for c in self.cutpoints], axis=0)]


def between(f: Array, lower: Array | float, upper: Array | float) -> Array:
    """The probability of the category between two cutpoints."""
    f = np.clip(f, -1e300, 1e300)
    return special.expit(f - lower) * special.expit(upper - f) * -np.expm1(lower - upper)
