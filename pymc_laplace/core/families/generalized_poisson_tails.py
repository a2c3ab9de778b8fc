"""The distribution function of the generalised Poisson, at a cost that no count can raise.

It has no closed form. A short tail is summed. A long one is summed over its first terms, and
Euler and Maclaurin's formula turns the rest into an integral.
"""

import numpy as np

from pymc_laplace.core.families.calculus import stirling
from pymc_laplace.core.types import Array

SUMMED = 64  # a lower tail of up to so many counts
FIRST = 20  # terms of a longer one, before its integral begins
FALL = 30.0  # of the log-probability, beyond which a tail adds nothing
NARROW, WINDOW = 12.0, 30  # a variance above which the total is one, and the reach of one below
AT_ONCE = 4000  # tails, whose nodes then stay in the processor's cache
# The weights of the terms, of which the last four give the formula's first and third derivative
_TERMS = np.r_[np.ones(FIRST), 0, 0]
_TERMS[-4:] += np.array([0, -1, 1, 0]) / 24 - 17 * np.array([-1, 3, -3, 1]) / 5760
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _log_mass(y: Array, mu: Array, root: Array) -> Array:
    """theta / m times a Poisson probability of the mean m = theta + lam y, for any real y."""
    count = np.where(y > 0, y, 1.0)
    excess = root * (mu - count) / count  # m / y - 1
    ratio = (root * mu + (1 - root) * count) / count
    possible = (ratio > 0) & (y > 0)
    log_ratio = np.where(excess > -0.5, np.log1p(excess), np.log(ratio))
    value = count * (log_ratio - excess) - log_ratio - stirling(count)
    value += np.log(root * mu / (count * np.sqrt(2 * np.pi * count)))
    if (first := (y == 0) | (y == 1)).any():
        value = np.where(first, y * (np.log(root * mu) + root - 1) - root * mu, value)
    return np.where(possible | first, np.nan_to_num(value, nan=-np.inf), -np.inf)


def _summed(y: Array, mu: Array, root: Array) -> Array:
    """From 0 to y."""
    order = np.argsort(-y)  # so that the sums which go on are the first ones
    y, theta, lam = y[order], (root * mu)[order], 1 - root[order]
    total, log_factorial = np.exp(-theta) + (y >= 1) * theta * np.exp(-theta - lam), 0.0
    for k in range(2, int(y.max(initial=0)) + 1):
        rows, log_factorial = slice(np.count_nonzero(y >= k)), log_factorial + np.log(k)
        m = theta[rows] + lam[rows] * k
        term = theta[rows] * np.exp((k - 1) * np.log(m) - m - log_factorial)
        total[rows] += np.where(m > 0, term, 0.0)
    return total[np.argsort(order)]


def _outwards(y: Array, way: Array, mu: Array, root: Array) -> Array:
    """From y, up or down as `way` is 1 or -1, which must lead away from the mode."""
    total = _TERMS @ np.exp(_log_mass(y + way * np.arange(len(_TERMS))[:, None], mu, root))
    start, sd = y + way * (FIRST - 0.5), np.sqrt(mu) / root
    least = _log_mass(start, mu, root) - FALL
    length = np.maximum(sd**2 / (sd + np.abs(start - mu)), 1)
    for _ in range(200):
        if not (short := _log_mass(start + way * length, mu, root) > least).any():
            break
        length = np.where(short, 2 * length, length)
    # In log y, since under a large phi the upper tail falls as a power at first
    span = np.log1p(np.maximum(way * length, 0.5 - start) / start)
    x = start * np.exp(span * (1 + _NODES[:, None]) / 2)
    return total + np.abs(span) / 2 * (_WEIGHTS @ (x * np.exp(_log_mass(x, mu, root))))


def total_mass(mu: Array, phi: Array) -> Array:
    """Of all the counts."""
    mu, phi = np.broadcast_arrays(mu, phi)
    total, narrow = np.ones(mu.shape), (phi < 1) & (phi * mu < NARROW)
    mu, root = mu[narrow], phi[narrow] ** -0.5
    with np.errstate(all="ignore"):
        last, far = np.floor(np.minimum(mu * root / (root - 1), mu + WINDOW)), mu >= WINDOW
        sums = _summed(np.where(far, 0, np.maximum(last, 1)), mu, root)
        y = np.floor(mu[far]) + np.arange(-WINDOW, WINDOW + 1)[:, None]
        sums[far] = np.exp(_log_mass(y, mu[far], root[far])).sum(axis=0)
    total[narrow] = np.maximum(sums, 1e-300)
    return total


def tail(y: Array, mu: Array, phi: Array, upper: bool) -> Array:
    """P(Y > y) if `upper`, and otherwise P(Y <= y). The arguments broadcast."""
    arrays = np.broadcast_arrays(np.floor(y), mu, phi)
    y, mu, phi = (a.ravel() for a in arrays)
    out = np.where(np.isnan(y + mu), np.nan, (y < 0) == upper)
    inside = np.flatnonzero((y >= 0) & np.isfinite(y + mu))
    with np.errstate(all="ignore"):
        for rows in np.split(inside, range(AT_ONCE, len(inside), AT_ONCE)):
            out[rows] = _tail(y[rows], mu[rows], phi[rows], upper)
    return out.clip(0, 1).reshape(arrays[0].shape)


def _tail(y: Array, mu: Array, phi: Array, upper: bool) -> Array:
    root, total, out = phi**-0.5, total_mass(mu, phi), np.zeros(len(y))
    few = y < SUMMED
    below = _summed(y[few], mu[few], root[few]) / total[few]
    out[few] = 1 - below if upper else below
    # A small upper tail has lost its digits in that difference.
    if (rest := ~few | (upper & (out < 1e-4))).any():
        y, mu, root, few = y[rest], mu[rest], root[rest], few[rest]
        skew = 1.5 * np.maximum(1 - root, 0) / root**2
        mode = mu**2 / (np.hypot(mu, skew) + skew)  # as for an inverse Gaussian
        up = few | (y >= mode)
        far = _outwards(y + up, np.where(up, 1.0, -1.0), mu, root) / total[rest]
        out[rest] = np.where(up == upper, far, 1 - far)
    return out
