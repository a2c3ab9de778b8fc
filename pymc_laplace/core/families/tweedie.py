"""Amounts that can be zero, with the log link: the variance is phi mu^p, for 1 < p < 2.

A response is the sum of a Poisson number j of gamma amounts, each of the shape
alpha = (2 - p) / (p - 1). The mean of j is mu^(2 - p) / (phi (2 - p)). The density is a series in
j (Dunn and Smyth 2005). Taken at mu = y, where that mean is m, its terms have no large parts:

    y p(y | mu = y) = sqrt(alpha) / (2 pi) sum exp(-(1 + alpha) D(j, m) - s(j) - s(j alpha)),

with D(j, m) = j log(j / m) - j + m, and s the error of Stirling's formula.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_laplace.core.errors import Finding, refuse_rows
from pymc_laplace.core.families.base import Density, LogLinkFamily, check_drawable, parameter
from pymc_laplace.core.families.calculus import stirling, stirling_slope
from pymc_laplace.core.roles import Support
from pymc_laplace.core.types import Array, Arrays

REACH = 8.5  # standard deviations of j, beyond which a term is lost in rounding
DENSITY = 1.3  # terms in each of them. Skipping the others errs by exp(-2 pi^2 DENSITY^2).
MOST_AMOUNTS = 1e18  # beyond it, the terms cannot be told apart


def _terms(mean: Array, precision: Array | float, finer: Array | float = 1.0) -> Arrays:
    """The first j that counts, the stride and the number, for terms exp(-precision D(j, mean))."""
    sd = np.sqrt(mean / precision)
    stride = np.maximum(np.floor(sd / (DENSITY * finer)), 1)
    first = np.maximum(np.floor(mean - REACH * sd), 1)
    last = np.maximum(mean, 1) + REACH * sd + 1 + 14 / np.sqrt(precision)
    return first, stride, np.nan_to_num(np.ceil((last - first) / stride), nan=1).astype(np.intp)


def _divergence(j: Array, mean: Array) -> Array:
    gap = j - mean
    t = gap / mean
    series = gap * t * (1 / 2 - t * (1 / 6 - t * (1 / 12 - t / 20)))
    return np.where(np.abs(t) < 1e-3, series, j * np.log1p(t) - gap)


class _Series:
    """For positive responses, with the terms of all rows laid end to end."""

    def __init__(self, mean: Array, alpha: Array) -> None:
        mean = np.where((mean > 0) & (mean < MOST_AMOUNTS), mean, np.nan)
        first, stride, count = _terms(mean, 1 + alpha)
        self.mean, self.alpha, self.starts = mean, alpha, np.cumsum(count) - count
        self.row = row = np.repeat(np.arange(len(mean)), count)
        self.j = first[row] + stride[row] * (np.arange(len(row)) - self.starts[row])
        self.divergence = _divergence(self.j, mean[row])
        logs = -self._spread(1 + alpha) * self.divergence
        logs -= self._at_terms(lambda j, alpha: stirling(j) + stirling(j * alpha))
        top = np.maximum.reduceat(logs, self.starts)
        self.weights = np.exp(logs - top[row])
        self.total = np.add.reduceat(self.weights, self.starts)
        self.value = top + np.log(self.total * stride * np.sqrt(alpha) / (2 * np.pi))

    def _spread(self, values: Array) -> Array:
        return values[self.row] if values.size > 1 else values

    def _at_terms(self, function: Callable[[Array, Array], Array]) -> Array:
        """From a table, if the rows share their terms."""
        if self.alpha.size == 1 and (last := self.j.max()) < len(self.j):
            return function(np.arange(1, last + 1), self.alpha)[self.j.astype(np.intp) - 1]
        return function(self.j, self._spread(self.alpha))

    def _average(self, values: Array) -> Array:
        return np.add.reduceat(self.weights * values, self.starts) / self.total

    def slopes(self) -> tuple[Array, Array]:
        """In the logarithm of the mean, and in alpha."""
        in_gamma = self._at_terms(lambda j, alpha: stirling_slope(j * alpha) / alpha)
        in_mean = (1 + self.alpha) * self._average(self.j - self.mean[self.row])
        return in_mean, 0.5 / self.alpha - self._average(self.divergence + in_gamma)


class TweedieDensity(Density):
    """The part in f is y^b / phi (expm1(a r) / a - expm1(b r) / b), at r = f - log y.

    Here a = 1 - p and b = 2 - p. For a zero it is -exp(b f) / (b phi).
    """

    def __init__(self, y: Array, phi: Array, p: Array) -> None:
        self.phi, self.a, self.b, self.positive = phi, 1 - p, 2 - p, y > 0
        self.log_y = np.log(np.where(self.positive, y, 1.0))
        self.factor = np.exp(self.b * self.log_y) / phi
        self.constant, self.series = np.zeros(y.shape), None
        if (positive := self.positive).any():
            alpha = np.atleast_1d(self.b / -self.a)
            self.series = _Series(
                (self.factor / self.b)[positive], alpha[positive] if alpha.size > 1 else alpha
            )
            self.constant[positive] = self.series.value - self.log_y[positive]

    def _powers(self, r: Array, order: int) -> list[list[Array]]:
        """The derivatives of the two parts, without their factor."""
        positive, powers = self.positive, []
        for c, x, present in ((self.a, np.where(positive, r, 0.0), positive), (self.b, r, 1.0)):
            grown = np.exp(c * x) * present
            value = grown - positive
            near = np.abs(value) < 0.1  # where that cancels; expm1 is several times slower
            value = np.expm1(c * x, out=value, where=near & positive) / c
            powers.append([value, *(c**k * grown for k in range(order))])
        return powers

    def derivatives(self, f: Array, order: int) -> list[Array]:
        first, second = self._powers(f - self.log_y, order)
        return [self.factor * (u - v) for u, v in zip(first, second, strict=True)]

    @cached_property
    def _constant_slopes(self) -> tuple[Array, Array]:
        in_mean, in_alpha = np.zeros((2, len(self.log_y)))
        if self.series is not None:
            in_mean[self.positive], in_alpha[self.positive] = self.series.slopes()
        return -in_mean / self.phi, in_mean * (1 / self.b - self.log_y) - in_alpha / self.a**2

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        r, in_phi, in_p = f - self.log_y, [], []
        first, second = self._powers(r, max(order, 1))
        for k in range(order + 1):
            value = self.factor * (first[k] - second[k])
            a, b = (
                r * power[k] + (k - 1) * power[k] / c if k else (r * power[1] - power[0]) / c
                for power, c in ((first, self.a), (second, self.b))
            )
            in_phi.append(-value / self.phi)
            in_p.append(self.factor * (b - a) - self.log_y * value)
        in_phi[0] += self._constant_slopes[0]
        in_p[0] += self._constant_slopes[1]
        return [in_phi, in_p]


@dataclass(frozen=True)
class TweedieFamily(LogLinkFamily):
    phi: Array = parameter("dispersion")
    p: Array = parameter("other", Support(1, 2, False, "lie strictly between 1 and 2"), start=1.5)
    name = "Tweedie"
    has_zeros = True

    def check(self, y: Array) -> None:
        problem = "`observed` must not be negative for the Tweedie family"
        refuse_rows(y < 0, y, problem, "Mark missing amounts with NaN.")

    def doubt(self) -> Finding | None:
        cause = (
            "Tweedie's `p` is nearly 1. The density is then a comb of spikes, and the likelihood "
            "has many false maxima, at which some spikes meet the responses."
        )
        remedy = "Keep it away from there, as with pm.Uniform('p', 1.1, 2), or use Poisson."
        return Finding("approximation", cause, remedy) if np.min(self.p) < 1.02 else None

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        p = np.asarray(1.5) if free[1] else self.p
        return np.asarray(variance * np.exp(self.initial(y).mean() * (2 - p.mean()))), p

    def density(self, y: Array) -> Density:
        return TweedieDensity(y, self.phi, self.p)

    def initial(self, y: Array) -> Array:
        amounts = y[y > 0]
        return np.log(y + (np.median(amounts) / 6 if amounts.size else 1.0))

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """A zero becomes unlikely where one amount is expected."""
        b = 2 - self.p
        one = np.log(self.phi * b) / b
        f = np.fmax(np.log(y), one)
        return f, np.sqrt(self.phi * np.exp(-b * f)) / np.where(f > one, 1, np.sqrt(b))

    def variance(self, f: Array) -> Array:
        return self.phi * np.exp(self.p * f)

    def _amounts(self, f: Array) -> Arrays:
        """Their mean number, and the shape and scale of each."""
        phi, p = self.phi, self.p
        number = np.exp((2 - p) * f) / (phi * (2 - p))
        return number, (2 - p) / (p - 1), phi * (p - 1) * np.exp((p - 1) * f)

    def _tail(self, gamma_tail: np.ufunc, y: Array, f: Array) -> tuple[Array, Array]:
        """The probability of a zero, and that of a positive response in this tail."""
        number, alpha, scale = self._amounts(f)
        number, alpha, x = np.broadcast_arrays(
            number.clip(1e-300, MOST_AMOUNTS), alpha, np.maximum(y, 0) / scale
        )
        first, stride, count = _terms(number, 1.0, np.sqrt(1 + alpha))
        total = np.zeros(number.shape)
        for k in range(count.max(initial=0)):
            rows = k < count
            j = first[rows] + k * stride[rows]
            mass = np.exp(-_divergence(j, number[rows]) - stirling(j)) / np.sqrt(2 * np.pi * j)
            total[rows] += mass * gamma_tail(j * alpha[rows], x[rows])
        return np.exp(-number), total * stride

    def cdf(self, y: Array, f: Array) -> Array:
        return np.where(y < 0, 0.0, np.minimum(sum(self._tail(special.gammainc, y, f)), 1))

    def sf(self, y: Array, f: Array) -> Array:
        return np.where(y < 0, 1.0, np.minimum(self._tail(special.gammaincc, y, f)[1], 1))

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        with np.errstate(over="ignore"):
            number, alpha, scale = self._amounts(f)
        check_drawable(number, f)
        count = rng.poisson(number)
        return np.where(count > 0, np.maximum(rng.gamma(count * alpha, scale), 1e-300), 0.0)
