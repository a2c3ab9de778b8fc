"""Proper scores of a response whose predictor is normal. Lower is better (Gneiting and Raftery).

With p the predictive distribution, the logarithmic score is -log p(y), the spherical one is
-p(y) / |p|, and Brier's is 1 - 2 p(y) + |p|^2, where |p|^2 sums or integrates p^2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from pymc_laplace.core.families.base import Family, LogLinkFamily
from pymc_laplace.core.families.binomial import Binomial
from pymc_laplace.core.families.normal import Normal
from pymc_laplace.core.leave_one_out import NODES, Cavity
from pymc_laplace.core.types import Array

NAMES = ["logarithmic", "brier", "spherical"]
EXACT = 24  # counts this close to an end of the support are summed, and the others integrated
CHUNK = 200  # rows at a time


@dataclass(frozen=True)
class Forecast:
    """One-dimensional arrays, with an entry for each response."""

    family: Family
    mean: Array
    variance: Array
    trials: Array
    dispersion: Array

    def __getitem__(self, rows: Array | slice) -> Forecast:
        arrays = self.mean, self.variance, self.trials, self.dispersion
        return Forecast(self.family, *(a[rows] for a in arrays))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of the response."""
        mean, spread = self.family.expectation(self.mean, self.variance)
        weights = np.exp(Cavity(0 * mean, 0 * mean + 1, 0 * mean, 0 * mean + 1).log_weights())
        f = self.mean + np.sqrt(self.variance) * NODES
        noise = (weights * self.family.variance(f, self.trials, self.dispersion)).sum(axis=0)
        return self.trials * mean, self.trials**2 * spread + noise

    def log_density(self, y: Array) -> Array:
        """By quadrature around the integrand's own mode, which large counts make narrow."""
        density = self.family.density(y, self.trials, self.dispersion)
        variance = np.maximum(self.variance, 1e-16)
        # The mode lies between the mean and about where the response alone would put it.
        own = self.family.initial(y, self.trials)
        reach = 8 * np.sqrt(variance) + 1
        low, high = np.minimum(self.mean, own) - reach, np.maximum(self.mean, own) + reach
        f = np.where(variance * np.abs(density.derivatives(own, 2)[2]) > 1, own, self.mean)
        for attempt in range(200):
            _, d1, d2 = density.derivatives(f, 2)
            slope, precision = d1 - (f - self.mean) / variance, np.abs(d2) + 1 / variance
            if not (moving := slope**2 > 1e-3 * precision).any():
                break
            low, high = np.where(slope > 0, f, low), np.where(slope > 0, high, f)
            newton = f + slope / precision
            safe = (low < newton) & (newton < high) & (attempt % 4 < 3)
            f = np.where(moving, np.where(safe, newton, (low + high) / 2), f)
        rule = Cavity(f, precision**-0.5, self.mean - f, variance)
        terms = rule.log_weights() + density.derivatives(f + rule.sd * NODES, 0)[0]
        return logsumexp(np.where(np.isnan(terms), -np.inf, terms), axis=0) + density.constant


def scores(forecast: Forecast, y: Array) -> Array:
    """A column for each of `NAMES`.

    For the last two, a gamma or beta response is taken on the link scale, where |p| is finite.
    """
    parts = [np.zeros((0, len(NAMES)))]
    for first in range(0, len(y), CHUNK):
        own, seen = forecast[first : first + CHUNK], y[first : first + CHUNK]
        with np.errstate(all="ignore"):
            log_p, squares = own.log_density(seen), _sum_of_squares(own)
            p = np.exp(log_p) * (1.0 if own.family.whole else _stretch(own, seen))
        brier = own.family.whole - 2 * p + squares
        parts.append(np.column_stack([-log_p, brier, -p / np.sqrt(squares)]))
    return np.vstack(parts)


def _stretch(forecast: Forecast, y: Array) -> Array:
    """dy / du, where u is y, log y or logit(y / n)."""
    if isinstance(forecast.family, Normal):
        return np.ones_like(y)
    return y if isinstance(forecast.family, LogLinkFamily) else y * (1 - y / forecast.trials)


def _sum_of_squares(forecast: Forecast) -> Array:
    y, weights = _count_rule(forecast) if forecast.family.whole else _continuous_rule(forecast)
    node, row = np.nonzero(weights)
    squares = np.exp(2 * forecast[row].log_density(y[node, row]))
    return np.bincount(row, weights[node, row] * squares, len(forecast.mean))


def _rule(forecast: Forecast, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """Responses, and weights in u between its limits, dense near the predictive's centre."""
    family, n, phi = forecast.family, forecast.trials, forecast.dispersion

    def spread(f: Array) -> tuple[Array, Array]:
        """u at the response's mean given f, and its variance by the delta method."""
        y = n * family.inverse_link(f)
        u = np.log(y / (n - y)) if isinstance(family, Binomial) else f
        return u, family.variance(f, n, phi) / _stretch(forecast, y) ** 2

    centre, noise = spread(forecast.mean)
    slope = (spread(forecast.mean + 1e-4)[0] - centre) / 1e-4
    scale = np.sqrt(slope**2 * forecast.variance + noise)
    if not isinstance(family, Normal):
        centre = np.clip(np.nan_to_num(centre), low, high)
        scale = np.where(scale < 3, scale, 3.0)
    first, last = (np.clip(np.arcsinh((end - centre) / scale), -4, 4) for end in (low, high))
    nodes, weights = np.polynomial.legendre.leggauss(64)
    x = first + (last - first) * (nodes[:, None] + 1) / 2
    u, du = centre + scale * np.sinh(x), scale * np.cosh(x) * (last - first) * weights[:, None] / 2
    if isinstance(family, Normal):
        return u, du
    return np.exp(u) if isinstance(family, LogLinkFamily) else n * expit(u), du


def _continuous_rule(forecast: Forecast) -> tuple[Array, Array]:
    family = forecast.family
    limit = np.inf if isinstance(family, Normal) else 300 if family.log_concave else 35
    y, du = _rule(forecast, -limit, limit)
    return y, du * _stretch(forecast, y) ** 2


def _count_rule(forecast: Forecast) -> tuple[Array, Array]:
    """Away from the ends p is smooth, so Euler and Maclaurin turn its sum into an integral."""
    bounded = isinstance(forecast.family, Binomial)
    n = forecast.trials if bounded else np.full(len(forecast.mean), np.inf)
    long, k = n > 2 * EXACT + 1, np.arange(EXACT + 1.0)[:, None]
    edge = np.array([*np.ones(EXACT - 1), 23 / 24, 1 / 24])[:, None]
    ys, weights = [k + 0 * long], [np.where(long, edge, k <= n)]
    if bounded:
        ys.append(n - k)
        weights.append(np.where(long, edge, n - k > EXACT))
    if long.any():
        first = EXACT - 0.5
        low = np.log(first / np.where(long, n - first, first)) if bounded else np.log(first)
        y, du = _rule(forecast, low, -low if bounded else 300.0)
        ys.append(y)
        weights.append(np.where(long, du * _stretch(forecast, y), 0.0))
    return np.vstack(ys), np.vstack(weights)
