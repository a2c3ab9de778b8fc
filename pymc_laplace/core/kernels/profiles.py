"""Correlations k(r) of the scaled distance r = d / ls.

Each profile gives k and a function for -r k'(r), which is the derivative in log ls.
A profile may overwrite r. The work is in place because it runs over every pair of sites.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_laplace.core.types import Array

Profile = tuple[Array, Callable[[], Array]]


def matern(r: Array, nu: float) -> Profile:
    x = np.multiply(r, -np.sqrt(2 * nu), out=r)  # minus the Bessel argument
    if nu not in (0.5, 1.5, 2.5):
        return _bessel_matern(-x, nu)
    e = np.exp(x)
    if nu == 0.5:
        return e, lambda: -x * e
    xe = x * e
    k = np.subtract(e, xe, out=e)
    if nu == 1.5:
        return k, lambda: x * xe
    return k + x * xe / 3, lambda: x * x * k / 3


def _bessel_matern(x: Array, nu: float) -> Profile:
    """2^(1 - nu) / Gamma(nu) x^nu K_nu(x)."""
    x = np.maximum(x, 1e-150)
    scale = np.exp((1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x)
    # K_nu overflows only at small x with nu > 2, where the leading cumulants are exact enough.
    a, b = (1 / (4 * (nu - 1)), 1 / (32 * (nu - 1) ** 2 * (nu - 2))) if nu > 2 else (0.0, 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        k = scale * (special.k1e(x) if nu == 1 else special.kve(nu, x))
    near = (~np.isfinite(k) | (scale < 1e-290)) & (x * x < 100 * nu) | (x == 1e-150)
    small = x[near] ** 2
    k[near] = np.exp(small * (b * small - a))
    k[~np.isfinite(k)] = 0

    def slope() -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            out = scale * x * (special.k0e(x) if nu == 1 else special.kve(nu - 1, x))
        out[near] = k[near] * small * (2 * a - 4 * b * small)
        return np.where(np.isfinite(out), out, 0)

    return k, slope


def exponential(r: Array, _: float) -> Profile:
    """PyMC's `Exponential`, which halves the distance."""
    return matern(r / 2, 0.5)


def squared_exponential(r: Array, _: float) -> Profile:
    r2 = np.square(r, out=r)
    k = np.exp(-0.5 * r2)
    return k, lambda: r2 * k


def spherical(r: Array, _: float) -> Profile:
    r = np.minimum(r, 1, out=r)
    return 1 - r * (1.5 - 0.5 * r * r), lambda: 1.5 * r * (1 - r * r)


def cosine(r: Array, _: float) -> Profile:
    x = 2 * np.pi * r
    return np.cos(x), lambda: x * np.sin(x)


def rational_quadratic(r: Array, alpha: float) -> Profile:
    base = 1 + r * r / (2 * alpha)
    k = base**-alpha
    return k, lambda: r * r * k / base
