"""Successes in n trials, with the logit, probit or complementary log-log link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families import links
from pymc_laplace.core.families.base import Density, Family, Scipy, check_counts, datum
from pymc_laplace.core.types import Array


class Link(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    complement: Callable[[Array], Array]  # 1 - inverse, with the digits of its tail
    logs: Callable[[Array, int], tuple[list[Array], list[Array]]]  # of those two, with derivatives


LINKS = {
    "logit": Link(special.logit, special.expit, lambda f: special.expit(-f), links.logit),
    "probit": Link(special.ndtri, special.ndtr, lambda f: special.ndtr(-f), links.probit),
    "cloglog": Link(
        lambda p: np.log(-np.log1p(-p)),
        lambda f: -np.expm1(-np.exp(np.minimum(f, 700))),
        lambda f: np.exp(-np.exp(np.minimum(f, 700))),
        links.cloglog,
    ),
}


class BinomialDensity(Density):
    def __init__(self, y: Array, n: Array, link: str) -> None:
        self.y, self.n, self.link = y, n, link
        self.constant = -np.log1p(n) - special.betaln(y + 1, n - y + 1)

    def derivatives(self, f: Array, order: int) -> list[Array]:
        y, n = self.y, self.n
        if self.link == "logit":
            out = [-n * d for d in links.softplus(f, order)]
            out[0] += y * f
            if order:
                out[1] += y
            return out
        success, failure = LINKS[self.link].logs(f, order)
        return [y * a + (n - y) * b for a, b in zip(success, failure, strict=True)]


@dataclass(frozen=True)
class BinomialFamily(Family):
    link_name: str = "logit"
    n: Array = datum()
    name, links = "Binomial", tuple(LINKS)
    whole = True

    @property
    def multiplies(self) -> bool:  # type: ignore[override]
        return self.link_name != "probit"

    @property
    def trials(self) -> Array:  # type: ignore[override]
        return self.n

    @property
    def support(self) -> tuple[float, Array]:  # type: ignore[override]
        return 0.0, self.n

    @property
    def canonical(self) -> bool:  # type: ignore[override]
        return self.link_name == "logit"

    @property
    def title(self) -> str:
        return "Bernoulli" if np.all(self.n == 1) else self.name

    def check(self, y: Array) -> None:
        n = self.n
        refuse_rows(
            ~(n >= 0) | (n % 1 != 0),
            n,
            "`n` must hold whole, non-negative numbers of trials",
            "For effective sample sizes, use Binomial(n, fractional=True).",
        )
        check_counts(y, "Give the number of successes, not their proportion, with Binomial(n).")
        refuse_rows(
            y > n,
            y,
            "`observed` has more successes than trials",
            "A Bernoulli response is 0 or 1; for Binomial(n), n counts successes and failures.",
        )

    def density(self, y: Array) -> Density:
        return BinomialDensity(y, self.n, self.link_name)

    def initial(self, y: Array) -> Array:
        return self.link((y + 0.5) / (self.n + 1))

    def inverse_link(self, f: Array) -> Array:
        return LINKS[self.link_name].inverse(f)

    def link(self, mean: Array) -> Array:
        return LINKS[self.link_name].forward(mean)

    def variance(self, f: Array) -> Array:
        p = self.inverse_link(f)
        return self.n * p * (1 - p)

    def distribution(self, f: Array) -> Scipy:
        return Scipy("binom", np.nan_to_num(self.n).astype(np.int64), self.inverse_link(f))


@dataclass(frozen=True)
class FractionalBinomialFamily(BinomialFamily):
    """With effective sample sizes. A draw is the share of successes in round(n) trials, times n."""

    def check(self, y: Array) -> None:
        n, remedy = self.n, "Give each row its effective number of trials."
        refuse_rows(~(n >= 0) | np.isinf(n), n, "`n` must not be negative or infinite", remedy)
        check_counts(y, None)
        refuse_rows(y > n * (1 + 1e-12), y, "`observed` has more successes than trials", remedy)

    def cdf(self, y: Array, f: Array) -> Array:
        """The incomplete beta function continues that of whole trials."""
        k, failure = np.floor(y), LINKS[self.link_name].complement(f)
        inside = special.betainc(np.maximum(self.n - k, 1e-300), np.maximum(k + 1, 1), failure)
        return np.where(k < 0, 0.0, np.where(k >= self.n, 1.0, inside))

    def sf(self, y: Array, f: Array) -> Array:
        return 1 - self.cdf(y, f)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        n = np.nan_to_num(self.n)
        whole = np.maximum(np.round(n), 1)
        return rng.binomial(whole.astype(np.int64), self.inverse_link(f)) / whole * n
