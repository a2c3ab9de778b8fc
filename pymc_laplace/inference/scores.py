"""Proper scores of a response whose predictor is normal. Lower is better (Gneiting and Raftery).

With p the predictive distribution, the logarithmic score is -log p(y), the spherical one is
-p(y) / |p|, and Brier's is 1 - 2 p(y) + |p|^2, where |p|^2 sums or integrates p^2.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, ndtri

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.modes import row_modes
from pymc_laplace.core.leave_one_out import NODES, NormalCavity
from pymc_laplace.core.types import Array

NAMES = ["logarithmic", "brier", "spherical"]
EXACT = 24  # counts this close to an end of the support are summed, and the others integrated
_ENDS, _GAUSS = np.linspace(-6, 6, 9)[:, None], np.polynomial.legendre.leggauss(4)
LATTICE = 144, 89  # Fibonacci's, for responses whose support is not known
MOST = 30.0  # the logarithm of a count whose probability adds nothing, and is lost in rounding
CHUNK = 500  # rows at a time
STACKED = 20_000  # densities at a time, over the nodes of other predictors
_HERMITE, NEWTON = np.polynomial.hermite_e.hermegauss(11), 3
NORMAL = 3.0  # the most by which the log of an integrand may miss a parabola at those nodes
FEW = 9  # counts that are tried first
LEFT = 1e-5  # a mass beyond them, whose square adds nothing


@dataclass(frozen=True)
class Forecast:
    """One-dimensional arrays, with an entry for each response."""

    family: Family
    mean: Array
    variance: Array

    def __getitem__(self, rows: Array | slice) -> Forecast:
        return self.changed(lambda family: family[rows], rows)

    def changed(self, change: Callable[[Family], Family], rows: Array | slice) -> Forecast:
        return Forecast(change(self.family), self.mean[rows], self.variance[rows])

    def moments(self) -> tuple[Array, Array]:
        return self.family.moments(self.mean, self.variance)

    @property
    def _positive_variance(self) -> Array:
        return np.maximum(self.variance, 1e-16 * self.family.link_unit(self.mean) ** 2)

    def log_density(self, y: Array) -> Array:
        """By quadrature around the integrand's own mode, which large counts make narrow."""
        if not self.family.log_concave:
            return self._by_search(y)
        logs, rough = self._by_hermite(y)
        if rough.any():
            logs[rough] = self[np.flatnonzero(rough)]._by_search(y[rough])
        return logs

    def _by_hermite(self, y: Array) -> tuple[Array, Array]:
        """Also where the integrand is too far from normal for so few nodes."""
        density, f, variance = self.family.density(y), self.mean, self._positive_variance
        for _ in range(NEWTON):
            _, d1, d2 = density.derivatives(f, 2)
            c = 1 / (1 / variance - d2)
            f = f + (step := c * (d1 - (f - self.mean) / variance))
        nodes = f + np.sqrt(c) * _HERMITE[0][:, None]
        logs = density.derivatives(nodes, 0)[0] - (nodes - self.mean) ** 2 / (2 * variance)
        logs += _HERMITE[0][:, None] ** 2 / 2  # which leaves a constant, if it is normal
        gaps = logs - (middle := logs[len(logs) // 2])
        rough = ~(np.abs(gaps).max(axis=0) < NORMAL) | ~(step**2 < c)
        masses = _HERMITE[1] @ np.exp(gaps) * np.sqrt(c / (2 * np.pi * variance))
        return middle + np.log(masses) + density.constant, rough

    def _by_search(self, y: Array) -> Array:
        density, variance = self.family.density(y), self._positive_variance
        f = row_modes(self.family, y, self.mean, variance, tolerance=0.03)
        precision = np.abs(density.derivatives(f, 2)[2]) + 1 / variance
        rule = NormalCavity(f, precision**-0.5, self.mean - f, variance)
        nodes, log_weights = f + rule.sd * NODES, rule.log_weights()
        if not self.family.log_concave:
            nodes, log_weights = self._panels(y, nodes, variance)
        terms = log_weights + density.derivatives(nodes, 0)[0]
        return logsumexp(np.where(np.isnan(terms), -np.inf, terms), axis=0) + density.constant

    def _panels(self, y: Array, near: Array, variance: Array) -> tuple[Array, Array]:
        """The integrand may have two more peaks: the predictor's, and the density's own."""
        sd, ends = np.sqrt(variance), [near[3:-3:3], self.mean + np.sqrt(variance) * _ENDS]
        if self.family.has_scale and self.family.known_support:
            step, width = self.family.step(y, self.mean - 7 * sd, self.mean + 7 * sd)
            ends.append(np.fmin(np.fmax(step + width * np.sinh(_ENDS), ends[1][0]), ends[1][-1]))
        edges = np.sort(np.vstack(ends), axis=0)
        half = np.diff(edges, axis=0) / 2
        f = (edges[:-1] + half * (1 + _GAUSS[0][:, None, None])).reshape(-1, len(y))
        weights = (half * _GAUSS[1][:, None, None]).reshape(f.shape) / (sd * np.sqrt(2 * np.pi))
        return f, np.log(weights) - (f - self.mean) ** 2 / (2 * variance)


@dataclass(frozen=True)
class MixedForecast(Forecast):
    """Over the weighted `nodes` of other predictors. Its own family has those at their means."""

    nodes: tuple[tuple[float, Forecast], ...]

    def changed(self, change: Callable[[Family], Family], rows: Array | slice) -> MixedForecast:
        nodes = tuple((weight, node.changed(change, rows)) for weight, node in self.nodes)
        return MixedForecast(change(self.family), self.mean[rows], self.variance[rows], nodes)

    def moments(self) -> tuple[Array, Array]:
        weights, nodes = zip(*self.nodes, strict=True)
        means, variances = np.swapaxes([node.moments() for node in nodes], 0, 1)
        mean = np.dot(weights, means)
        return mean, np.dot(weights, variances + (means - mean) ** 2)

    def log_density(self, y: Array) -> Array:
        weights, nodes = zip(*self.nodes, strict=True)
        batch = max(STACKED // len(y), 1)
        stacks = (_stacked(nodes[k : k + batch]) for k in range(0, len(nodes), batch))
        logs = [stack.log_density(np.resize(y, len(stack.mean))) for stack in stacks]
        return logsumexp(np.concatenate(logs).reshape(-1, len(y)).T + np.log(weights), axis=1)


def _stacked(forecasts: Sequence[Forecast]) -> Forecast:
    """Of the same responses, one after another."""
    columns = zip(*((f.mean, f.variance, *f.family.inputs) for f in forecasts), strict=True)
    shape = forecasts[0].mean.shape
    mean, variance, *inputs = (np.ravel([np.broadcast_to(v, shape) for v in c]) for c in columns)
    return Forecast(forecasts[0].family.given(inputs), mean, variance)


def scores(whole: Forecast, y: Array) -> Array:
    """A row for each of `NAMES`.

    For the last two, a continuous response is taken on the scale u, where |p| is finite.
    """
    values = np.zeros((len(NAMES), len(y)))
    for k, (rows, _) in enumerate(whole.family.split()):
        own = whole.changed(lambda family, k=k: list(family.split())[k][1], rows)  # type: ignore[misc]
        positions = np.arange(len(y))[rows]
        for first in range(0, len(positions), CHUNK):
            chunk = slice(first, first + CHUNK)
            values[:, positions[chunk]] = _of_one_family(own[chunk], y[positions[chunk]])
    return values


def _of_one_family(forecast: Forecast, y: Array) -> Array:
    family = forecast.family
    with np.errstate(all="ignore"):
        log_p, squares = forecast.log_density(y), _sum_of_squares(forecast)
        p = np.exp(log_p) * np.where(family.atoms(y), 1.0, _Scale(family).slope(y))
    return np.array([-log_p, family.whole - 2 * p + squares, -p / np.sqrt(squares)])


class _Scale:
    """u is y on the whole line, log y above zero, and logit(y / top) below a top as well."""

    def __init__(self, family: Family) -> None:
        low, self.top = family.support
        self.ends = int(np.isfinite(low)) + int(np.isfinite(self.top).all())

    def u(self, y: Array) -> Array:
        return np.log(y / (self.top - y) ** (self.ends - 1)) if self.ends else y

    def y(self, u: Array) -> Array:
        return (u, np.exp(u), self.top * expit(u))[self.ends]

    def slope(self, y: Array) -> Array:
        """dy / du."""
        return y * (1 - y / self.top) if self.ends else np.ones_like(y)


def _sum_of_squares(forecast: Forecast) -> Array:
    family = forecast.family
    if not family.known_support:
        return _mean_density(forecast)
    plain = Forecast(family.plain, forecast.mean, forecast.variance)
    if family.categories:
        y = np.add.outer(
            np.arange(family.categories) if family.recoded else family.labels, 0 * plain.mean
        )
        weights = np.ones(y.shape)
    elif family.whole:
        y, weights = _count_rule(plain)
    else:
        y, weights = _continuous_rule(Forecast(family.continuous_part, plain.mean, plain.variance))
    for atom in family.point_masses:
        y, weights = np.vstack([y, atom + 0 * plain.mean]), np.vstack([weights, 1 + 0 * plain.mean])
    # The rule for counts begins with 0, 1, 2 and so on, which often hold nearly all the mass.
    stops = [FEW, EXACT - 1] if family.whole and not (family.categories or family.has_zeros) else []
    total, mass = np.zeros((2, len(forecast.mean)))
    for values, shares in zip(np.split(y, stops), np.split(weights, stops), strict=True):
        node, row = np.nonzero(shares * ~(mass > 1 - LEFT))
        if len(row):
            p = np.exp(forecast[row].log_density(values[node, row]))
            total += np.bincount(row, shares[node, row] * p * p, len(total))
            mass += np.bincount(row, p, len(total))
    return total


def _mean_density(forecast: Forecast) -> Array:
    """|p|^2 is the mean of p(Y), which needs only quantiles. A short range of counts is summed."""
    (count, stride), family = LATTICE, forecast.family
    k = np.arange(count)[:, None]
    f = forecast.mean + np.sqrt(forecast.variance) * ndtri((k * stride % count + 0.5) / count)
    y = family.quantile((k + 0.5) / count, f)
    low, high = y.min(axis=0), y.max(axis=0)
    summed = family.whole & (high - low < count / 2)
    y = np.where(summed, low - count // 8 + k, y)
    node, row = np.nonzero(~summed | (y <= 2 * high - low + 4))
    p = np.nan_to_num(np.exp(forecast[row].log_density(y[node, row])))
    return np.bincount(row, np.where(summed[row], p * p, p / count), len(low))


def _rule(forecast: Forecast, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """Responses and their weights, between limits of u, dense near the predictive's centre."""
    family, axis = forecast.family, _Scale(forecast.family)

    def spread(f: Array) -> tuple[Array, Array]:
        """u at the response's mean given f, and its variance by the delta method."""
        return axis.u(family.mean(f)), family.variance(f) / axis.slope(family.mean(f)) ** 2

    centre, noise = spread(forecast.mean)
    step = 1e-4 * family.link_unit(forecast.mean)
    slope = (spread(forecast.mean + step)[0] - centre) / step
    scale = np.sqrt(slope**2 * forecast.variance + noise)
    if axis.ends:
        centre = np.clip(np.nan_to_num(centre), low, high)
        scale = np.where(scale < 3, scale, 3.0)
    first, last = (np.clip(np.arcsinh((end - centre) / scale), -4, 4) for end in (low, high))
    nodes, weights = np.polynomial.legendre.leggauss(64)
    x = first + (last - first) * (nodes[:, None] + 1) / 2
    u, du = centre + scale * np.sinh(x), scale * np.cosh(x) * (last - first) * weights[:, None] / 2
    return axis.y(u), du * axis.slope(axis.y(u))


def _continuous_rule(forecast: Forecast) -> tuple[Array, Array]:
    axis = _Scale(forecast.family)
    limit = (np.inf, 300, 35)[axis.ends]  # beyond it, y rounds to an end of its support
    y, dy = _rule(forecast, -limit, limit)
    return y, dy * axis.slope(y)


def _count_rule(forecast: Forecast) -> tuple[Array, Array]:
    """Away from the ends p is smooth, so Euler and Maclaurin turn its sum into an integral."""
    n = np.broadcast_to(forecast.family.support[1], forecast.mean.shape)
    bounded = np.isfinite(n).all()
    long, k = n > 2 * EXACT + 1, np.arange(EXACT + 1.0)[:, None]
    edge = np.array([*np.ones(EXACT - 1), 23 / 24, 1 / 24])[:, None]
    ys, weights = [k + 0 * long], [np.where(long, edge, k <= n)]
    if bounded:
        ys.append(n - k)
        weights.append(np.where(long, edge, n - k > EXACT))
    if long.any():
        first = EXACT - 0.5
        low = np.log(first / np.where(long, n - first, first)) if bounded else np.log(first)
        y, dy = _rule(forecast, low, -low if bounded else MOST)
        ys.append(y)
        weights.append(np.where(long, dy, 0.0))
    return np.vstack(ys), np.vstack(weights)
