"""Derivatives of the log-probabilities under each link for proportions."""

from math import comb

import numpy as np
from scipy import special

from pymc_laplace.core.types import Array


def softplus(f: Array, order: int) -> list[Array]:
    """log(1 + exp(f)) and its derivatives: p, p q, and so on, with p = expit(f), q = 1 - p."""
    e = np.exp(-np.abs(f))
    out = [np.maximum(f, 0) + np.log1p(e)]
    if order >= 1:
        larger = 1 / (1 + e)
        smaller = e * larger
        p, v = np.where(f > 0, larger, smaller), larger * smaller
        out += [p, v]
    if order >= 3:
        out.append(v * (1 - 2 * p))
    if order >= 4:
        out += [v * (1 - 6 * v), out[3] * (1 - 12 * v)]
    return out[: order + 1]


def mirrored(derivatives: list[Array]) -> list[Array]:
    """Those of g(-f) in f, from those of g."""
    return [-d if k % 2 else d for k, d in enumerate(derivatives)]


def _from_hazard(value: Array, h: Array, drift: list[Array | float], order: int) -> list[Array]:
    """Derivatives of log F from h = (log F)', which obeys h' = h (drift - h), by Leibniz's rule."""
    hs = [h]
    for k in range(order - 1):
        hs.append(sum(comb(k, j) * hs[k - j] * (drift[j] - hs[j]) for j in range(k + 1)))  # type: ignore[arg-type]
    return [value, *hs][: order + 1]


def logit(f: Array, order: int) -> tuple[list[Array], list[Array]]:
    """Derivatives of log p and of log(1 - p). Beyond the first they are equal."""
    failure, down = [-d for d in softplus(f, order)], softplus(-f, min(order, 1))
    return [-down[0], *down[1:], *failure[2:]], failure


def log_normal_cdf(x: Array, order: int) -> list[Array]:
    """log Phi(x) and its derivatives."""
    if not order:
        return [special.log_ndtr(x)]
    h = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
    return _from_hazard(special.log_ndtr(x), h, [-x, -1.0, 0.0, 0.0], order)


def probit(f: Array, order: int) -> tuple[list[Array], list[Array]]:
    """Derivatives of log p and of log(1 - p)."""
    return log_normal_cdf(f, order), mirrored(log_normal_cdf(-f, order))


def cloglog(f: Array, order: int) -> tuple[list[Array], list[Array]]:
    """Derivatives of log p and of log(1 - p)."""
    t = np.exp(np.minimum(f, 700.0))  # finite, so that a count of zero times t is zero
    value = np.where(f < -30, f, np.log(-np.expm1(-np.maximum(t, 1e-300))))
    success = _from_hazard(value, 1 / special.exprel(t), [1 - t, -t, -t, -t], order)
    return success, [-t] * (order + 1)
