"""Thorson's Poisson link: a sample holds n groups on average, each of weight w = exp(f).

It is positive with the probability psi = 1 - exp(-n), and then has the mean n w / psi.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_laplace.core.families.base import Density, Family, Part
from pymc_laplace.core.families.binomial import LINKS, BinomialFamily
from pymc_laplace.core.families.links import cloglog
from pymc_laplace.core.families.parameter import Parameter
from pymc_laplace.core.families.wrapping import Wrapping
from pymc_laplace.core.parameter_links import ParameterLink
from pymc_laplace.core.roles import FINITE, Role
from pymc_laplace.core.types import Array, Arrays


class PoissonLinkDensity(Density):
    def __init__(self, y: Array, inner: Family, log_n: Array) -> None:
        self.zero, self.inner = y == 0, inner.density(np.where(y == 0, inner.placeholder, y))
        (log_psi, self.psi_slope), (self.log_none, _) = cloglog(log_n, 1)
        self.log_n, self.shift = log_n, log_n - log_psi
        self.constant = np.where(self.zero, self.log_none, log_psi + self.inner.constant)

    def _positive(self, values: Sequence[Array]) -> list[Array]:
        return [np.where(self.zero, 0.0, value) for value in values]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return self._positive(self.inner.derivatives(f + self.shift, order))

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        in_n = [(1 - self.psi_slope) * d for d in self.derivatives(f, order + 1)[1:]]
        in_n[0] += np.where(self.zero, self.log_none, self.psi_slope)
        return [*map(self._positive, self.inner.slopes(f + self.shift, order)), in_n]


@dataclass(frozen=True)
class PoissonLinkFamily(Wrapping):
    """Its `inner` family is one of amounts, with the log link."""

    log_n: Any = None
    name = "Poisson-link Hurdle"
    gaussian = plain_link = vanishes = False
    has_zeros = True

    @property
    def mean_inputs(self) -> tuple[bool, ...]:
        return (*self.inner.mean_inputs, True)

    @property
    def roles(self) -> tuple[Role, ...]:
        return (*self.inner.roles, Role("log_n", "logit", FINITE))

    @property
    def inputs(self) -> tuple[Any, ...]:
        return (*self.inner.inputs, self.log_n)

    def given(self, inputs: Sequence[Any]) -> Self:
        *inner, log_n = *inputs, *self.inputs[len(inputs) :]
        return replace(self, inner=self.inner.given(inner), log_n=log_n)

    @property
    def named_parts(self) -> dict[str, Part]:
        amount = Parameter(ParameterLink("log"))
        return {
            "psi": Part("log_n", BinomialFamily("cloglog", np.ones(()))),
            "family": Part("eta", PositiveCatch(self.inner), True),
            "numbers": Part("log_n", amount),
            "weight": Part("eta", amount),
        }

    def subject(self, response: str, predictor: str) -> str:
        measures = {"eta": f"the weight in {response}", "log_n": f"the numbers in {response}"}
        return measures.get(predictor, f"{response} above zero")

    @property
    def _psi(self) -> Array:
        return LINKS["cloglog"].inverse(self.log_n)

    def _positive(self, f: Array) -> Array:
        """The predictor of a positive response."""
        return f + self.log_n - cloglog(self.log_n, 0)[0][0]

    def check(self, y: Array) -> None:
        self.inner.check(np.where(y == 0, np.nan, y))

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        inner = self.inner.start(y[y > 0] if y.any() else y + 0.5, variance, free[:-1])
        share = (np.sum(y > 0) + 0.5) / (len(y) + 1)
        return (*inner, LINKS["cloglog"].forward(np.asarray(share)))

    def density(self, y: Array) -> Density:
        return PoissonLinkDensity(y, self.inner, self.log_n)

    def initial(self, y: Array) -> Array:
        """A zero says nothing of the weight, so it gets that of the other rows."""
        if self.log_n is None:
            return np.full(np.shape(y), np.nan)
        f = self.inner.initial(np.where(y == 0, self.inner.placeholder, y)) - self._positive(0 * y)
        return np.where(y == 0, np.median(f[y > 0]) if np.any(y > 0) else f, f)

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        shift = self._positive(np.zeros(()))
        f, width = self.inner.step(y, low + shift, high + shift)
        return f - shift, width

    def inverse_link(self, f: Array) -> Array:
        return self.inner.inverse_link(f + self.log_n)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.inner.expectation(mean + self.log_n, variance)

    def variance(self, f: Array) -> Array:
        positive = self._positive(f)
        extra = (1 - self._psi) * self.inner.mean(positive) ** 2
        return self._psi * (self.inner.variance(positive) + extra)

    def cdf(self, y: Array, f: Array) -> Array:
        return self._psi * self.inner.cdf(y, self._positive(f)) + (1 - self._psi) * (y >= 0)

    def sf(self, y: Array, f: Array) -> Array:
        return self._psi * self.inner.sf(y, self._positive(f)) + (1 - self._psi) * (y < 0)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        return self.inner.draw(self._positive(f), rng) * (rng.random(f.shape) < self._psi)


@dataclass(frozen=True)
class PositiveCatch(PoissonLinkFamily):
    """The same, given that the response is positive."""

    has_zeros = False

    @property
    def _psi(self) -> Array:
        return np.ones(())

    def inverse_link(self, f: Array) -> Array:
        return self.inner.inverse_link(self._positive(f))

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.inner.expectation(self._positive(mean), variance)
