"""Ranked categories: link(P(Y <= values[j])) = cutpoints[j] - f."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from numbers import Integral
from typing import Any, Self

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.families.binomial import LINKS
from pymc_laplace.core.families.calculus import compose, product
from pymc_laplace.core.families.links import cloglog, log_normal_cdf, mirrored, softplus
from pymc_laplace.core.roles import FINITE, Role
from pymc_laplace.core.types import Array, Arrays


class RankDensity(Density):
    """Each row lies between the cutpoints a and b, which are infinite at the ends."""

    def __init__(self, rank: Array, lower: Array, upper: Array, count: int) -> None:
        self.rank, self.lower, self.upper, self.count = rank, lower, upper, count
        self.constant = np.zeros(np.shape(lower))

    @abstractmethod
    def _in_cutpoints(self, f: Array, order: int) -> tuple[list[Array], list[Array]]:
        """Its slopes in a and in b."""

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        pairs = list(zip(*self._in_cutpoints(f, order), strict=True))
        return [
            [np.where(self.rank == j, b, np.where(self.rank == j + 1, a, 0.0)) for a, b in pairs]
            for j in range(self.count)
        ]


class OrderedLogisticDensity(RankDensity):
    """p = expit(f - a) expit(b - f) (1 - exp(a - b))."""

    def __init__(self, rank: Array, lower: Array, upper: Array, count: int) -> None:
        super().__init__(rank, lower, upper, count)
        with np.errstate(divide="ignore"):
            self.constant = np.log(-np.expm1(lower - upper))

    def _sides(self, f: Array, order: int) -> tuple[list[Array], list[Array]]:
        """Minus the logarithms of the first two factors."""
        return mirrored(softplus(self.lower - f, order)), softplus(f - self.upper, order)

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return [-(a + b) for a, b in zip(*self._sides(f, order), strict=True)]

    def _in_cutpoints(self, f: Array, order: int) -> tuple[list[Array], list[Array]]:
        below, above = (side[1:] for side in self._sides(f, order + 1))
        width = 1 / np.expm1(self.upper - self.lower)
        return [below[0] - width, *below[1:]], [above[0] + width, *above[1:]]


class OrderedProbitDensity(RankDensity):
    """p = Phi(near) (1 - exp(d)), with d = log Phi(far) - log Phi(near).

    These are b - f and a - f, or their mirror images, so that neither Phi rounds to 1.
    """

    def _sides(self, f: Array, order: int) -> tuple[Array, list[Array], list[Array]]:
        """The slope of near and far in f, and the derivatives of log Phi at each in f."""
        a, b = self.lower - f, self.upper - f
        turned = a > -b
        near, far = np.where(turned, -a, b), np.where(turned, -b, a)
        far = np.maximum(far, np.minimum(near, 0) - 40)  # as good as infinite
        sign = np.where(turned, 1.0, -1.0)
        first, second = (
            [sign * d if k % 2 else d for k, d in enumerate(log_normal_cdf(x, order))]
            for x in (near, far)
        )
        return sign, first, second

    @staticmethod
    def _log_rest(d: Array, order: int) -> list[Array]:
        """log(1 - exp(d)), whose derivatives are polynomials in the odds r of exp(d)."""
        rest = -np.expm1(d)
        r = np.exp(d) / rest
        v, skew = r * (1 + r), 1 + 2 * r
        higher = [-v * skew, -v * (1 + 6 * v), -v * skew * (1 + 12 * v)] if order > 2 else []
        return [np.log(rest), -r, -v, *higher][: order + 1]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        _, near, far = self._sides(f, order)
        d = list(map(np.subtract, far, near))
        return list(map(np.add, near, compose(self._log_rest(d[0], order), d)))

    def _in_cutpoints(self, f: Array, order: int) -> tuple[list[Array], list[Array]]:
        """A cutpoint moves its own side as -f does."""
        sign, near, far = self._sides(f, order + 1)
        d = list(map(np.subtract, far, near))
        in_d = compose(self._log_rest(d[0], order + 1)[1:], d)
        in_near = np.subtract(product(in_d, near[1:]), near[1:])
        in_far = np.negative(product(in_d, far[1:]))
        turned = sign > 0
        return list(np.where(turned, in_near, in_far)), list(np.where(turned, in_far, in_near))


class OrderedCloglogDensity(RankDensity):
    """p = exp(-exp(a - f)) (1 - exp(-exp(w - f))), with exp(w) = exp(b) - exp(a)."""

    def _sides(self, f: Array, order: int) -> tuple[list[Array], list[Array]]:
        """The logarithms of the two factors. The last category has no second one."""
        last, reached = np.isinf(self.upper), -np.exp(np.minimum(self.lower - f, 700.0))
        w = np.where(last, 0.0, self.upper) + np.log(-np.expm1(self.lower - self.upper))
        stopped = [np.where(last, 0.0, d) for d in cloglog(w - f, order)[0]]
        return mirrored([reached] * (order + 1)), mirrored(stopped)

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return list(map(np.add, *self._sides(f, order)))

    def _in_cutpoints(self, f: Array, order: int) -> tuple[list[Array], list[Array]]:
        reached, stopped = (side[1:] for side in self._sides(f, order + 1))
        width = 1 / np.expm1(self.upper - self.lower)  # dw = (1 + width) db - width da
        in_lower = [width * b - a for a, b in zip(reached, stopped, strict=True)]
        return in_lower, [-(1 + width) * b for b in stopped]


_DENSITIES: dict[str, type[RankDensity]] = {
    "logit": OrderedLogisticDensity,
    "probit": OrderedProbitDensity,
    "cloglog": OrderedCloglogDensity,
}


@dataclass(frozen=True)
class OrderedLogisticFamily(Family):
    """Each cutpoint is a parameter of its own. Its mean is that of the category's value."""

    cutpoints: tuple[Any, ...]
    names: tuple[Any, ...] | None = None  # of the categories, unless they are 0, 1, 2 and so on
    link_name: str = "logit"
    name, links = "OrderedLogistic", tuple(LINKS)
    whole = True
    plain_link = False

    @property
    def multiplies(self) -> bool:  # type: ignore[override]
        return self.link_name != "probit"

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
        cuts = LINKS[self.link_name].forward(np.cumsum(counts)[:-1] / counts.sum())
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
        rank, kind = np.searchsorted(self.values, y), _DENSITIES[self.link_name]
        return kind(rank, self._above(y - 1), self._above(y), len(self.cutpoints))

    def initial(self, y: Array) -> Array:
        if self.cutpoints[0] is None:
            return np.full(np.shape(y), np.nan)
        low, high = self.cutpoints[0] - 2, self.cutpoints[-1] + 2
        return (self._above(y - 1).clip(low, high) + self._above(y).clip(low, high)) / 2

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return self._above(y), np.ones(np.shape(y))

    def inverse_link(self, f: Array) -> Array:
        rises = zip(np.diff(self.values), self.cutpoints, strict=True)
        above = LINKS[self.link_name].complement
        return reduce(np.add, (rise * above(c - f) for rise, c in rises), self.values[0])

    def probabilities(self, f: Array) -> Array:
        """Of each category, along a new last axis."""
        # Draws from the error of the estimates may cross.
        edges = pairwise([-np.inf, *np.sort(np.broadcast_arrays(*self.cutpoints), axis=0), np.inf])
        return np.stack([between(f, *pair, self.link_name) for pair in edges], axis=-1)

    def variance(self, f: Array) -> Array:
        p, values = self.probabilities(f), self.values
        return (p * (values - (p @ values)[..., None]) ** 2).sum(axis=-1)

    def cdf(self, y: Array, f: Array) -> Array:
        return LINKS[self.link_name].inverse(self._above(y) - f)

    def sf(self, y: Array, f: Array) -> Array:
        return LINKS[self.link_name].complement(self._above(y) - f)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        latent = f + LINKS[self.link_name].forward(rng.uniform(1e-300, 1, f.shape))
        return self.values[np.sum([latent > c for c in self.cutpoints], axis=0)]


def between(f: Array, lower: Array | float, upper: Array | float, link: str) -> Array:
    """The probability of the category between two cutpoints."""
    f = np.clip(f, -1e300, 1e300)
    below, above, a, b = LINKS[link].inverse, LINKS[link].complement, lower - f, upper - f
    if link == "logit":
        return above(a) * below(b) * -np.expm1(lower - upper)
    return np.where(a > 0, above(a) - above(b), below(b) - below(a))
