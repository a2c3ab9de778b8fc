"""Consul's generalised Poisson counts with the log link: the variance is phi mu.

With theta = mu / sqrt(phi) and lam = 1 - 1 / sqrt(phi),

    p(y) = theta (theta + lam y)^(y - 1) exp(-theta - lam y) / y!.

For phi < 1, lam is negative, and the counts stop where theta + lam y reaches zero. A one has
no such factor, and stays possible as in glmmTMB, so that the density has no jump. The probabilities
then add up to nearly one, unless only a few counts remain. The likelihood takes them as they are,
and the distribution function divides them by their total.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.families.base import (
    Density,
    LogLinkFamily,
    check_counts,
    check_drawable,
    parameter,
)
from pymc_laplace.core.families.calculus import confined
from pymc_laplace.core.families.generalized_poisson_tails import tail, total_mass
from pymc_laplace.core.types import Array, Arrays

IMPROPER = 0.01  # by which the probabilities of a fitted row may miss a total of one


class GeneralizedPoissonDensity(Density):
    """With c = lam y, the derivatives of log(theta + c) are polynomials in theta / (theta + c)."""

    def __init__(self, y: Array, phi: Array) -> None:
        self.y, self.phi, self.root = y, phi, phi**-0.5
        self.some, self.power, c = y > 0, np.maximum(y - 1, 0), (1 - self.root) * y
        self.c = np.where(y > 1, c, 1.0)  # a zero or a one has no such term
        self.constant = self.some * np.log(self.root) - c - special.gammaln(y + 1)

    def _terms(self, f: Array, order: int) -> tuple[list[Array], list[Array], Array]:
        """Its derivatives, those of 1 / (theta + c) to one order less, and where p is zero."""
        theta = self.root * np.exp(np.minimum(f, 700.0))
        if (outside := (total := theta + self.c) <= 0).any():
            total = np.where(outside, 1.0, total)
        out, reciprocal = [self.some * f + self.power * np.log(total) - theta], []
        if order >= 1:
            reciprocal.append(u := 1 / total)
            r = theta * u
            out.append(self.some + self.power * r - theta)
        if order >= 2:
            slope = -r * u
            v, skew = -self.c * slope, 1 - 2 * r  # v = r (1 - r)
            factors: list[Array | float] = [1.0, skew]
            factors += [1 - 6 * v, skew * (1 - 12 * v)] if order > 3 else []
            for factor in factors[: order - 1]:
                reciprocal.append(slope * factor)
                out.append(self.power * v * factor - theta)
        return out, reciprocal, outside

    def derivatives(self, f: Array, order: int) -> list[Array]:
        out, _, outside = self._terms(f, order)
        return confined(out, outside, -np.inf)

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        """Raising log(phi) by 2 lowers log(theta) by 1, and raises c by y / sqrt(phi)."""
        in_f, reciprocal, outside = self._terms(f, order + 1)
        in_c = [self.power * u for u in reciprocal]
        in_c[0] = in_c[0] - 1
        pairs = zip(in_c, in_f[1:], strict=True)
        out = [(self.root * self.y * a - b) / (2 * self.phi) for a, b in pairs]
        return [confined(out, outside, 0.0)]


@dataclass(frozen=True)
class GeneralizedPoissonFamily(LogLinkFamily):
    phi: Array = parameter("dispersion")
    name = "GeneralizedPoisson"
    whole = True
    log_concave = False

    @property
    def is_normalised(self) -> bool:
        return bool(np.all(self.phi >= 1))

    def check(self, y: Array) -> None:
        check_counts(y, "Put the exposure in `eta` as an offset, or use Tweedie.")

    def doubt_at(self, f: Array) -> Finding | None:
        miss = np.abs(total_mass(np.exp(f), self.phi) - 1).max(initial=0)
        cause = (
            "With `phi` below 1 and so small a mean, the generalised Poisson is no distribution: "
            f"in some rows its probabilities miss a total of one by {miss:.0%}. The estimates and "
            "the log-likelihood are off accordingly."
        )
        remedy = "Use Poisson, or for counts of a few values Binomial or OrderedLogistic."
        return Finding("approximation", cause, remedy) if miss > IMPROPER else None

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        """Above 1, where every count is possible."""
        return (np.asarray(1 + variance * np.exp(self.initial(y).mean())),)

    def density(self, y: Array) -> Density:
        return GeneralizedPoissonDensity(y, self.phi)

    def variance(self, f: Array) -> Array:
        return self.phi * np.exp(f)

    def cdf(self, y: Array, f: Array) -> Array:
        return tail(y, np.exp(np.minimum(f, 100.0)), self.phi, upper=False)

    def sf(self, y: Array, f: Array) -> Array:
        return tail(y, np.exp(np.minimum(f, 100.0)), self.phi, upper=True)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        with np.errstate(over="ignore"):
            mu, phi = np.broadcast_arrays(np.exp(f), self.phi)
        check_drawable(mu, f)
        y, under = np.zeros(mu.shape, np.int64), phi < 1
        y[~under] = _descendants(mu[~under], phi[~under], rng)
        if under.any():
            uniform = rng.uniform(1e-300, 1, under.sum())
            y[under] = self.at([phi[under]]).quantile(uniform, np.broadcast_to(f, y.shape)[under])
        return y


def _descendants(mu: Array, phi: Array, rng: np.random.Generator) -> Array:
    """The size of a branching process with Poisson(theta) founders and Poisson(lam) young."""
    lam, total = 1 - phi**-0.5, rng.poisson(mu * phi**-0.5)
    alive = np.flatnonzero(total)
    generation = total[alive]
    while len(alive):
        young = rng.poisson(lam[alive] * generation)
        total[alive] += young
        alive, generation = alive[young > 0], young[young > 0]
    return total
