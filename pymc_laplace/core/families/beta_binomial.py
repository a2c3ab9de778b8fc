"""Overdispersed successes in n trials, with the binomial's links and precision nu."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_laplace.core.families.base import Density, Family, parameter
from pymc_laplace.core.families.binomial import LINKS, BinomialDensity, BinomialFamily
from pymc_laplace.core.families.calculus import compose, log_rising, rising_sums
from pymc_laplace.core.types import Array

SUMMED = 60  # a tail of up to so many counts is summed, and a longer one integrated


class BetaBinomialDensity(Density):
    """The binomial's, and three rising factorials that vanish as nu grows."""

    def __init__(self, y: Array, n: Array, nu: Array, link: str) -> None:
        self.y, self.n, self.nu, self.log_nu = y, n, nu, np.log(nu)
        self.binomial, self.logs = BinomialDensity(y, n, link), LINKS[link].logs
        self.constant = self.binomial.constant
        self.total = log_rising(self.log_nu + np.zeros_like(y), n, 1)

    def _excess(self, f: Array, order: int, in_nu: int) -> list[Array]:
        """Its derivatives in f, after `in_nu` derivatives in log nu."""
        # log mu and log(1 - mu), along a first axis
        logs = [np.array(pair) for pair in zip(*self.logs(f, order), strict=True)]
        counts = np.expand_dims([self.y, self.n - self.y], tuple(range(1, f.ndim)))
        outer = log_rising(self.log_nu + logs[0], counts, order + in_nu)
        out = [d[0] + d[1] for d in compose(outer[in_nu:], logs)]
        return [out[0] - self.total[in_nu], *out[1:]]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return list(map(np.add, self.binomial.derivatives(f, order), self._excess(f, order, 0)))

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        return [[d / self.nu for d in self._excess(f, order, 1)]]


class _NoSuccess(BetaBinomialDensity):
    """For a small mu, log P(0) = -sum mu^j T_j / j, with T_j the sum of (nu / (nu + i))^j."""

    def _small(self, f: Array, order: int, factors: Array, others: list[Array]) -> list[Array]:
        log_mu = self.logs(f, order)[0]
        terms = [np.exp(j * log_mu[0]) * factor for j, factor in enumerate(factors, start=1)]
        outer = [-sum(j**k * t for j, t in enumerate(terms, start=1)) for k in range(order + 1)]
        return list(np.where(log_mu[0] < -7, compose(outer, log_mu), others))

    @cached_property
    def _sums(self) -> Array:
        return rising_sums(self.log_nu + np.zeros_like(self.y), self.n, 5)[1:]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        factors = self._sums / np.arange(1, 6)[:, None]
        return self._small(f, order, factors, super().derivatives(f, order))

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        factors = -np.diff(self._sums, axis=0) / self.nu
        return [self._small(f, order, factors, super().slopes(f, order)[0])]


@dataclass(frozen=True)
class BetaBinomialFamily(BinomialFamily):
    nu: Array = parameter("shape", share=5**-0.5)  # as for the beta
    name, title = "BetaBinomial", Family.title
    log_concave = canonical = False

    def density(self, y: Array) -> Density:
        return BetaBinomialDensity(y, self.n, self.nu, self.link_name)

    def zero_density(self, rows: int) -> Density:
        return _NoSuccess(np.zeros(rows), self.n, self.nu, self.link_name)

    def variance(self, f: Array) -> Array:
        return super().variance(f) * (self.nu + self.n) / (self.nu + 1)

    def _shapes(self, f: Array) -> tuple[Array, Array]:
        link = LINKS[self.link_name]
        a, b = (np.maximum(self.nu * p, 1e-300) for p in (link.inverse(f), link.complement(f)))
        return a, b

    def cdf(self, y: Array, f: Array) -> Array:
        return _lower_tail(np.floor(y), self.n, *self._shapes(f))

    def sf(self, y: Array, f: Array) -> Array:
        return _lower_tail(self.n - np.floor(y) - 1, self.n, *self._shapes(f)[::-1])

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.nan_to_num(self.n).astype(np.int64), rng.beta(*self._shapes(f)))


def _lower_tail(*arrays: Array) -> Array:
    """P(Y <= y). SciPy's sums over all the counts of one row at a time."""
    y, n, a, b = np.broadcast_arrays(*arrays)
    out, inside = np.array(y >= n, float), (y >= 0) & (y < n)
    low = inside & (y < SUMMED)
    high = inside & ~low & (n - y <= SUMMED)
    middle = inside & ~low & ~high
    out[low] = _summed(y[low], n[low], a[low], b[low])
    out[high] = 1 - _summed((n - y - 1)[high], n[high], b[high], a[high])
    out[middle] = _integrated(y[middle], n[middle], a[middle], b[middle])
    return out.clip(0, 1)


def _summed(y: Array, n: Array, a: Array, b: Array) -> Array:
    log_term = log_rising(np.log(b), n, 0)[0] - log_rising(np.log(a + b), n, 0)[0]
    log_term += n * (np.log(b) - np.log(a + b))
    total = np.exp(log_term)
    for k in range(int(y.max(initial=0))):
        left = np.maximum(n - k, 1)
        log_term += np.log(left * (a + k) / (k + 1)) - np.log(left - 1 + b)
        total += np.exp(np.where(k < y, log_term, -np.inf))
    return total


def _integrated(y: Array, n: Array, a: Array, b: Array) -> Array:
    """P(B < U) for B ~ Beta(a, b) and U ~ Beta(y + 1, n - y), as a mean over the narrower."""
    swap = np.minimum(a, b) > np.minimum(y + 1, n - y)
    (c, d), wide = np.where(swap, [[b, a], [n - y, y + 1]], [[y + 1, n - y], [a, b]])
    z = np.linspace(-9, 9, 37)[:, None]
    logit = np.log(c / d) + z * np.sqrt(1 / c + 1 / d)
    weights = special.softmax(c * special.log_expit(logit) + d * special.log_expit(-logit), axis=0)
    return (weights * special.betainc(*wide, special.expit(logit))).sum(axis=0)
