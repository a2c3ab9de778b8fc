"""Correlations k(r) of the scaled distance r = d / ls.

Each profile gives k and a function for -r k'(r), which is the derivative in log ls.
A profile may overwrite r. The work is in place because it runs over every pair of sites.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from pymc_laplace.core.types import Array

Profile = tuple[Array, Callable[[], Array]]
LARGE_NU = 50.0  # beyond which Debye's series is exact to rounding, and K_nu soon overflows
NU_STEP = 1e-3  # in log nu
TABLE_STEP = 0.01  # in log r, at which a cubic spline is good to 1e-10


def matern(r: Array, nu: float) -> Profile:
    x = np.multiply(r, -np.sqrt(2 * nu), out=r)  # minus the Bessel argument
    if nu > LARGE_NU:
        return _debye(x, nu), lambda: x * x / (2 * nu - 2) * _debye(x, nu - 1)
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


@cache
def _debye_polynomials() -> list[Polynomial]:
    """By their recurrence, DLMF 10.41.9."""
    p, terms = Polynomial([0, 1]), [Polynomial([1])]
    for _ in range(8):
        u = terms[-1]
        terms.append(p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8)
    return terms


def _debye(x: Array, nu: float) -> Array:
    """The same by the series of K_nu for a large order, DLMF 10.41.4, over its value at x = 0."""
    z2 = (x / nu) ** 2
    root = np.sqrt(1 + z2)
    excess = z2 / (1 + root)
    series = sum((u * (-1 / nu) ** k for k, u in enumerate(_debye_polynomials())), Polynomial([0]))
    leading = np.exp(nu * (np.log1p(excess / 2) - excess)) / np.sqrt(root)
    return leading * series(1 / root) / series(1.0)


def matern_in_nu(r: Array, nu: float) -> Array:
    """The derivative in nu. K_nu has none in closed form, so it is a difference of fourth order."""
    from scipy.interpolate import CubicSpline  # slow to import

    def difference(r: Array) -> Array:
        k = [matern(r.copy(), nu * np.exp(NU_STEP * t))[0] for t in (-2, -1, 1, 2)]
        return (8 * (k[2] - k[1]) - (k[3] - k[0])) / (12 * NU_STEP * nu)

    slope, apart = np.zeros(r.shape), r > 0
    if not (logs := np.log(r[apart])).size:
        return slope
    grid = np.arange(logs.min() - 3 * TABLE_STEP, logs.max() + 4 * TABLE_STEP, TABLE_STEP)
    if len(grid) < len(logs):
        slope[apart] = CubicSpline(grid, difference(np.exp(grid)))(logs)
    else:
        slope[apart] = difference(r[apart])
    return slope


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
