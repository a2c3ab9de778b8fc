"""The two parts of a hurdle. Each is a GLMM of the same responses, and sees its own side of them.

Their effects are independent, so the likelihood is the product of the two, and so is a draw.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import factorial

import numpy as np
from scipy.special import logit

from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.core.families.calculus import compose, product
from pymc_laplace.core.families.inversion import least_count
from pymc_laplace.core.families.links import cloglog
from pymc_laplace.core.families.wrapping import Wrapping
from pymc_laplace.core.families.zero_inflated import ZeroInflatedFamily
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class PresenceFamily(BinomialFamily):
    """Whether a response is positive. `n` is 1, or 0 in a row without trials."""

    name = title = "Presence"
    presence = True
    vanishes = False

    def check(self, y: Array) -> None:
        """The other part knows the support."""

    def seen(self, y: Array) -> Array:
        return np.sign(y)


@dataclass(frozen=True)
class PositiveFamily(Wrapping):
    """How large a positive response is, for a family that has no zeros."""

    name = "Hurdle"
    vanishes = False

    def check(self, y: Array) -> None:
        self.inner.check(self.seen(y))

    def seen(self, y: Array) -> Array:
        return np.where(y == 0, np.nan, y)


@dataclass(frozen=True)
class HurdleFamily(ZeroInflatedFamily):
    """Its `inner` family has no zeros, so that each response shows which part it comes from."""

    name = "Hurdle"

    def submodels(self) -> dict[str, Family]:
        # One trial, or none in a row that has none
        trials = self.inner.trials.clip(0, 1) if self.data_names else np.ones(())
        return {"eta": self.inner, "logit_psi": PresenceFamily(n=trials)}

    def subject(self, response: str, predictor: str) -> str:
        return response if predictor == "eta" else f"{response} above zero"

    def joined(self, families: Mapping[str, Family], predictors: Mapping[str, Array]) -> Family:
        return replace(self, inner=families["eta"], logit_psi=predictors["logit_psi"])

    def averaged(
        self,
        families: Mapping[str, Family],
        means: Mapping[str, Array],
        variances: Mapping[str, Array],
    ) -> Family:
        """Its density is linear in psi, so only the mean of psi counts."""
        psi, _ = families["logit_psi"].expectation(means["logit_psi"], variances["logit_psi"])
        return self.joined(families, {"logit_psi": logit(psi.clip(1e-300, 1 - 1e-16))})


class TruncatedDensity(Density):
    """With P(0) = exp(-exp(u)), log P(Y > 0) is the complementary log-log link's at u."""

    def __init__(self, within: Density, zero: Density) -> None:
        self.within, self.zero, self.constant = within, zero, within.constant

    def _u(self, f: Array, order: int) -> tuple[list[Array], list[Array], Array]:
        """Its derivatives, those of log P(0) over that, and log P(0)."""
        value, *slopes = self.zero.derivatives(f, order)
        value = np.minimum(value, -1e-300)
        relative = [value / value, *(d / value for d in slopes)]
        outer = [np.log(-value), *((-1) ** k * factorial(k) for k in range(order))]
        return compose(outer, relative), relative, value

    def derivatives(self, f: Array, order: int) -> list[Array]:
        u = self._u(f, order)[0]
        positive = compose(cloglog(u[0], order)[0], u)
        return list(map(np.subtract, self.within.derivatives(f, order), positive))

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        u, relative, value = self._u(f, order)
        inverse = compose([(-1) ** k * factorial(k) for k in range(order + 1)], relative)
        chain = product(compose(cloglog(u[0], order + 1)[0][1:], u), inverse)
        return [
            list(map(np.subtract, within, product(chain, [d / value for d in zero])))
            for within, zero in zip(
                self.within.slopes(f, order), self.zero.slopes(f, order), strict=True
            )
        ]


@dataclass(frozen=True)
class TruncatedFamily(PositiveFamily):
    """The same for counts, which it truncates at zero."""

    placeholder = 1.0
    plain_link = False
    expectation = Family.expectation

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.inner.canonical

    def density(self, y: Array) -> Density:
        return TruncatedDensity(self.inner.density(y), self.inner.zero_density(len(y)))

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return self.inner.step(np.maximum(y, 1), low, high)

    def _chance(self, f: Array) -> tuple[Array, Array]:
        """A predictor at which P(Y > 0) does not underflow, and that probability."""
        f, *inputs = np.broadcast_arrays(np.maximum(f, -100.0), *self.inputs)
        zero = self.inner.given([v.ravel() for v in inputs]).zero_density(f.size)
        value = zero.derivatives(f.ravel(), 0)[0].reshape(f.shape)
        return f, np.maximum(-np.expm1(value), 1e-300)

    def inverse_link(self, f: Array) -> Array:
        f, chance = self._chance(f)
        return self.inner.inverse_link(f) / chance

    def variance(self, f: Array) -> Array:
        f, chance = self._chance(f)
        mean = self.inner.mean(f) / chance
        return np.maximum(self.inner.variance(f) / chance - mean**2 * (1 - chance), 0)

    def sf(self, y: Array, f: Array) -> Array:
        chance = self.inner.sf(np.zeros(()), f := np.maximum(f, -100.0))
        above = self.inner.sf(np.maximum(y, 1), f) / np.maximum(chance, 1e-300)
        return np.where(y < 1, 1.0, np.minimum(above, 1))

    def cdf(self, y: Array, f: Array) -> Array:
        zero = self.inner.cdf(np.zeros(()), f)
        # The difference keeps a far lower tail, and the complement a rare positive count.
        direct = (self.inner.cdf(np.maximum(y, 0), f) - zero) / np.maximum(1 - zero, 0.5)
        return np.where(zero < 0.5, direct, 1 - self.sf(y, f))

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        y = self.inner.draw(f, rng)
        again = (y == 0) & (self.trials > 0)
        redrawn = self.given([np.broadcast_to(v, f.shape)[again] for v in self.inputs])
        u = rng.random(again.sum())
        y[again] = least_count(lambda count: redrawn.sf(count, f[again]) <= u, u.shape)
        return y
