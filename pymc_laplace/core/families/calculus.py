"""Rules for lists of derivatives, and functions of the log-gamma that keep their digits."""

from collections.abc import Sequence
from math import comb
from typing import Any

import numpy as np
from scipy import special

from pymc_laplace.core.types import Array

ASYMPTOTIC = 30.0  # above this, four terms of Stirling's series are exact to rounding
SHIFT = 9  # terms that are added one by one, after which six of the series are enough
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730])
_M = 2 * np.arange(1, 7)
# Row k has the factors of z^(1 - m) in the series of the k-th sum; row 0 is Stirling's.
_TERMS = (
    _BERNOULLI
    / _M
    * np.array([1 / (_M - 1), *(special.comb(k + _M - 2, _M - 1) for k in range(1, 6))])
)
# Row k writes the k-th derivative in log x by those sums.
_IN_LOGS = special.stirling2(_K := np.arange(1, 6)[:, None], _K.T) * [1.0, -1, 2, -6, 24]


def compose(outer: Sequence[Any], inner: Sequence[Any]) -> list[Array]:
    """Derivatives of outer(inner(f)), by the recurrence of Faa di Bruno's Bell polynomials."""
    bell: dict[tuple[int, int], Any] = {}
    out = [outer[0]]
    for n in range(1, len(outer)):
        bell[n, 1] = inner[n]
        for k in range(2, n + 1):
            terms = range(1, n - k + 2)
            bell[n, k] = sum(comb(n - 1, i - 1) * inner[i] * bell[n - i, k - 1] for i in terms)
        out.append(sum(outer[k] * bell[n, k] for k in range(1, n + 1)))
    return out


def product(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    """Derivatives of a product, by Leibniz's rule."""
    return [sum(comb(n, k) * a[k] * b[n - k] for k in range(n + 1)) for n in range(len(a))]


def confined(derivatives: list[Array], outside: Array, value: float) -> list[Array]:
    """Of the function that is a constant `value` in the places `outside`."""
    if not outside.any():
        return derivatives
    return [np.where(outside, 0.0 if k else value, d) for k, d in enumerate(derivatives)]


def stirling(x: Array) -> Array:
    """log(x!) less Stirling's formula."""
    small, large = np.minimum(x, ASYMPTOTIC), 1 / np.maximum(x, ASYMPTOTIC)
    exact = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    t = large * large
    series = large * (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t / 1680)))
    return np.where(x < ASYMPTOTIC, exact, series)


def stirling_slope(x: Array) -> Array:
    """x times the derivative of `stirling`."""
    small, large = np.minimum(x, ASYMPTOTIC), 1 / np.maximum(x, ASYMPTOTIC)
    exact = small * (special.digamma(small) - np.log(small)) + 0.5
    t = large * large
    series = -large * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t / 240)))
    return np.where(x < ASYMPTOTIC, exact, series)


def log_rising(log_x: Array, y: Array | float, order: int) -> list[Array]:
    """log(Gamma(x + y) / Gamma(x) / x^y), which tends to zero, and its derivatives in log x."""
    sums = rising_sums(log_x, y, order)
    shape = sums[1:].shape
    sums[1:] = (_IN_LOGS[:order, :order] @ sums[1:].reshape(order, sums[0].size)).reshape(shape)
    sums[1:2] -= y
    return list(sums)


def rising_sums(log_x: Array, y: Array | float, order: int) -> Array:
    """That value, and the sums of (x / (x + i))^k over i < y, for k up to `order`."""
    log_x, y = np.broadcast_arrays(np.minimum(log_x, 300.0), y)
    out, x = np.zeros((order + 1, *log_x.shape)), np.exp(log_x)
    out[1:] = some = y > 0  # the term i = 0, which holds the pole
    if (several := some & (y != 1)).any():
        x, log_x, y = x[several], log_x[several], y[several]
        # The terms from 1 to y are those from 1 + SHIFT to y + SHIFT, and what lies between.
        steps = np.arange(SHIFT)[:, None]
        low, high = x + (1 + steps), x + (y + steps)
        sums = _series(x, log_x, x + (1 + SHIFT), y - 1, order)
        sums[0] += np.log((low / high).prod(axis=0))
        first, second = ratios = np.array([x / low, x / high])
        for k in range(1, order + 1):
            sums[k] += 1 + (first - second).sum(axis=0)
            first, second = first * ratios[0], second * ratios[1]
        out[:, several] = sums
    return out


def _series(x: Array, log_x: Array, low: Array, count: Array, order: int) -> Array:
    """The same sums over `count` terms from x + i = `low`, by Euler and Maclaurin's formula."""
    growth, high = np.log1p(count / low), low + count
    value = (high - 0.5) * growth - count + count * (np.log(low) - log_x)
    sums = np.empty((order + 1, len(x)))
    powers = np.empty((len(_M), 2 * len(x)))
    powers[0] = 1 / np.concatenate([low, high])
    square = powers[0] ** 2
    for m in range(1, len(_M)):
        np.multiply(powers[m - 1], square, out=powers[m])
    ends = (_TERMS[: order + 1] @ powers).reshape(order + 1, 2, -1)
    sums[0] = value + ends[0, 1] - ends[0, 0]
    for k in range(1, order + 1):
        integral = low * (growth if k == 1 else np.expm1((1 - k) * growth) / (1 - k))
        fall = np.exp(-k * growth)
        sums[k] = (x / low) ** k * (integral + 0.5 + ends[k, 0] - fall * (0.5 + ends[k, 1]))
    return sums
