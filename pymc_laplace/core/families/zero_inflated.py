"""A response that comes from a family with the probability psi, and is otherwise zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.families.base import Density, Family, Part
from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.core.families.calculus import compose, product
from pymc_laplace.core.families.links import softplus
from pymc_laplace.core.families.wrapping import Wrapping
from pymc_laplace.core.roles import FINITE, Role
from pymc_laplace.core.types import Array, Arrays

BERNOULLI = BinomialFamily("logit", np.ones(()))
CERTAIN = 10.0  # log odds at which one extra zero is expected in 20,000 rows


class ZeroInflatedDensity(Density):
    """A zero has log(1 - psi) + softplus(logit psi + l), where l is its log-density within."""

    def __init__(self, y: Array, inner: Family, logit_psi: Array) -> None:
        self.zero, self.logit_psi = y == 0, logit_psi
        within = inner.density(np.where(self.zero, inner.placeholder, y))
        self.inner, self.either = within, self.zero & inner.vanishes  # it may come from within
        constant = np.where(self.zero, 0.0, within.constant)
        self.constant = constant + special.log_expit(np.where(self.zero, -logit_psi, logit_psi))

    def chosen(self, odds: Array, zero: Sequence[Array], others: Sequence[Any]) -> list[Array]:
        """Of these terms for the zeros that may come from within, and those for other rows."""
        counts = self.either & (odds > -700)  # below that, nothing times infinity
        pairs = zip(zero, others, strict=True)
        return [np.where(self.zero, np.where(counts, a, 0.0), b) for a, b in pairs]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            within = self.inner.derivatives(f, order)
            odds = self.logit_psi + within[0]
            return self.chosen(odds, compose(softplus(odds, order), within), within)

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        with np.errstate(over="ignore", invalid="ignore"):
            within = self.inner.derivatives(f, order)
            odds = self.logit_psi + within[0]
            share = compose(softplus(odds, order + 1)[1:], within)
            out = [self.chosen(odds, product(share, d), d) for d in self.inner.slopes(f, order)]
        in_psi = self.chosen(odds, share, [0.0] * (order + 1))
        sign = np.where(self.zero, -1, 1)
        in_psi[0] += sign * special.expit(-sign * self.logit_psi)
        return [*out, in_psi]


@dataclass(frozen=True)
class ZeroInflatedFamily(Wrapping):
    """Around a family without zeros, it is a hurdle."""

    logit_psi: Any = None
    name = "ZeroInflated"
    gaussian = plain_link = False
    expectation = Family.expectation

    @property
    def title(self) -> str:
        return super().title if self.inner.vanishes else self.inner.title

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.inner.log_concave and not self.inner.vanishes

    @property
    def has_zeros(self) -> bool:  # type: ignore[override]
        return not self.whole

    @property
    def vanishes(self) -> bool:
        return self.inner.vanishes

    @property
    def plain(self) -> Family:
        return self.inner

    @property
    def log_odds(self) -> Array:
        return self.logit_psi

    @property
    def mean_inputs(self) -> tuple[bool, ...]:
        return (*self.inner.mean_inputs, True)

    @property
    def roles(self) -> tuple[Role, ...]:
        return (*self.inner.roles, Role("logit_psi", "logit", FINITE))

    @property
    def inputs(self) -> tuple[Any, ...]:
        return (*self.inner.inputs, self.logit_psi)

    def given(self, inputs: Sequence[Any]) -> Self:
        *inner, logit_psi = *inputs, *self.inputs[len(inputs) :]
        return replace(self, inner=self.inner.given(inner), logit_psi=logit_psi)

    @property
    def named_parts(self) -> dict[str, Part]:
        return {"psi": Part("logit_psi", BERNOULLI), "family": Part("eta", self.inner, True)}

    def subject(self, response: str, predictor: str) -> str:
        return response if predictor == "eta" else "no extra zero"

    def doubt(self) -> Finding | None:
        cause = "The data show no extra zeros: psi is 1, so `logit_psi` has no finite estimate."
        finding = Finding("boundary", cause, "Use the family without ZeroInflated.")
        return finding if np.min(self.logit_psi) > CERTAIN else None

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        extra = (np.sum(y == 0) + 0.5) / (len(y) + 1) / (1 + self.inner.vanishes)
        inner = self.inner.start(y[y > 0] if y.any() else y + 0.5, variance, free[:-1])
        return (*inner, np.asarray(-special.logit(extra)))

    def density(self, y: Array) -> Density:
        return ZeroInflatedDensity(y, self.inner, self.logit_psi)

    def initial(self, y: Array) -> Array:
        """A zero says little of the predictor, so it gets that of the other rows."""
        f = self.inner.initial(np.where(y == 0, self.inner.placeholder, y))
        return np.where(y == 0, np.median(f[y > 0]) if np.any(y > 0) else f, f)

    def inverse_link(self, f: Array) -> Array:
        return special.expit(self.logit_psi) * self.inner.inverse_link(f)

    def variance(self, f: Array) -> Array:
        extra = special.expit(-self.logit_psi) * self.inner.mean(f) ** 2
        return special.expit(self.logit_psi) * (self.inner.variance(f) + extra)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        (first, spread), psi = self.inner.moments(mean, variance), special.expit(self.logit_psi)
        return psi * first, psi * (spread + special.expit(-self.logit_psi) * first**2)

    def cdf(self, y: Array, f: Array) -> Array:
        within = special.expit(self.logit_psi) * self.inner.cdf(y, f)
        return within + special.expit(-self.logit_psi) * (y >= 0)

    def sf(self, y: Array, f: Array) -> Array:
        within = special.expit(self.logit_psi) * self.inner.sf(y, f)
        return within + special.expit(-self.logit_psi) * (y < 0)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        return self.inner.draw(f, rng) * (rng.logistic(size=f.shape) < self.logit_psi)
