"""Other links for a family of measurements. Its density is written for one, and composed."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_laplace.core.errors import warn
from pymc_laplace.core.families.base import NEAREST, Density, Family, log_normal_moments
from pymc_laplace.core.families.calculus import compose, confined
from pymc_laplace.core.types import Array, Arrays

DOUBTFUL = 1e-3  # a probability of the predictor's being too low, from which the user is told
Change = Callable[[Array, int], list[Array]]  # a function of f, and its derivatives to an order


def _reciprocal(x: Array) -> Array:
    """The mean has no bound as the predictor falls to zero, and does not come back."""
    with np.errstate(divide="ignore"):
        return 1 / np.abs(np.maximum(x, 0))


class MeanLink(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # the size of d mean / d f, from the mean


MEAN_LINKS = {
    "identity": MeanLink(np.positive, np.positive, np.ones_like),
    "log": MeanLink(np.log, np.exp, np.positive),
    "inverse": MeanLink(_reciprocal, _reciprocal, np.square),
}


def _exp(f: Array, order: int) -> list[Array]:
    return [np.exp(f)] * (order + 1)


def _one_over(f: Array, order: int) -> list[Array]:
    r = 1 / f
    return [(-1) ** k * factorial(k) * r ** (k + 1) for k in range(order + 1)]


def _log(f: Array, order: int) -> list[Array]:
    return [np.log(f), *_one_over(f, order - 1)]


def _minus_log(f: Array, order: int) -> list[Array]:
    return [-d for d in _log(f, order)]


# The predictor under the first link, from that under the second
_CHANGES: dict[tuple[str, str], Change] = {
    ("identity", "log"): _exp,
    ("identity", "inverse"): _one_over,
    ("log", "identity"): _log,
    ("log", "inverse"): _minus_log,
}


class RelinkedDensity(Density):
    """The `inner` one at `change(f)`. If f must be `positive`, the density is zero elsewhere."""

    def __init__(self, inner: Density, change: Change, positive: bool) -> None:
        self.inner, self.change, self.positive = inner, change, positive
        self.constant = inner.constant

    def _changed(self, f: Array, order: int) -> tuple[list[Array], Array]:
        """Also where f is too low."""
        outside = f <= 0 if self.positive else np.zeros((), bool)
        return self.change(np.where(outside, 1.0, f), order), outside

    def derivatives(self, f: Array, order: int) -> list[Array]:
        g, outside = self._changed(f, order)
        return confined(compose(self.inner.derivatives(g[0], order), g), outside, -np.inf)

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        g, outside = self._changed(f, order)
        return [confined(compose(d, g), outside, 0.0) for d in self.inner.slopes(g[0], order)]


@dataclass(frozen=True)
class MeanLinkFamily(Family):
    """Its density is written for the first of its `links`. The others keep the mean positive."""

    @abstractmethod
    def default_density(self, y: Array) -> Density: ...

    @property
    def is_relinked(self) -> bool:
        return self.link_name != self.links[0]

    @property
    def needs_positive(self) -> bool:
        return self.is_relinked and self.link_name != "log"

    @property
    def multiplies(self) -> bool:  # type: ignore[override]
        return self.link_name == "log"

    @property
    def _change(self) -> Change:
        return _CHANGES[self.links[0], self.link_name]

    def density(self, y: Array) -> Density:
        own = self.default_density(y)
        return RelinkedDensity(own, self._change, self.needs_positive) if self.is_relinked else own

    def under_default_link(self, f: Array) -> tuple[Family, Array]:
        if not self.is_relinked:
            return self, f
        default = replace(self, link_name=self.links[0])  # type: ignore[call-arg]
        return default, self._change(f, 0)[0]

    def inverse_link(self, f: Array) -> Array:
        return MEAN_LINKS[self.link_name].inverse(f)

    def link(self, mean: Array) -> Array:
        return MEAN_LINKS[self.link_name].forward(mean)

    def initial(self, y: Array) -> Array:
        if not self.is_relinked:
            return self.link(y)
        # A response near zero, or below it, would put its predictor out of all proportion.
        positive = y[y > 0]
        return self.link(np.maximum(y, np.median(positive) / 10 if positive.size else 1.0))

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        if self.is_relinked:  # the delta method takes the variance to the default link's scale
            variance /= np.mean(self._change(self.initial(y), 1)[1] ** -2.0)
        return super().start(y, variance, free)

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        if not self.is_relinked:
            return super().step(y, low, high)
        noise = np.sqrt(self.variance(self.link(np.abs(y))))
        mean = np.maximum(y, noise)  # a smaller one hardly differs from zero
        return self.link(mean), noise / MEAN_LINKS[self.link_name].slope(mean)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        if self.link_name == "log":
            return log_normal_moments(mean, variance)
        if self.needs_positive:
            self._warn_if_low(mean, variance)
        if self.link_name == "identity":
            return mean, variance
        first, second = super().expectation(np.where(mean <= 0, 1.0, mean), variance)
        return np.where(mean <= 0, np.inf, first), np.where(mean <= 0, np.inf, second)

    def _warn_if_low(self, mean: Array, variance: Array) -> None:
        """Any first axis holds the draws of a posterior."""
        least = NEAREST * mean if self.link_name == "inverse" else 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = special.ndtr((least - mean) / np.sqrt(variance))
        if np.any(np.atleast_2d(chance).mean(axis=0) > DOUBTFUL):
            warn(
                f"Under the {self.link_name} link the predictor must be positive, and at some "
                "points it may come near zero. Means and their `sd` are unreliable there. Rely "
                "on the intervals, or use link='log'."
            )

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        if not (self.needs_positive and (outside := f <= 0).any()):
            return super().draw(f, rng)
        warn(
            f"Some drawn predictors are not positive, as the {self.link_name} link needs, so "
            "their responses are NaN. Use link='log', or narrow the priors."
        )
        return np.where(outside, np.nan, super().draw(np.where(outside, 1.0, f), rng))
