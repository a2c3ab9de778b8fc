"""Rotated anisotropy, as two numbers h in which the covariance is smooth everywhere.

With ranges a and b along the axes, the first at the angle t, h = log(a / b) (cos 2t, sin 2t) and
ls = sqrt(a b). The ellipse of lags at one range is lag' inv(S) lag = 1, with S = ls^2 expm(M) and
M = [[h_0, h_1], [h_1, -h_0]]. Unlike the angle, h keeps its meaning where a = b.
"""

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array

LONGEST = np.log(1e6)  # beyond this log of a / b, the short axis is lost in rounding


def ellipse(h: Array) -> tuple[Array, Array]:
    """The entries (xx, yy, xy) of expm(M), and their slopes in h as three rows."""
    if not (r := float(np.hypot(*h))) <= LONGEST:
        raise NumericalError("one range of a rotated field is over a million times the other")
    # expm(M) = cosh(r) I + s M, with s = sinh(r) / r. `bend` is s' / r.
    s = np.sinh(r) / r if r else 1.0
    bend = (np.cosh(r) - s) / r**2 if r > 1e-3 else 1 / 3 + r**2 / 30
    identity, signs = np.array([1.0, 1, 0]), np.array([[1.0, 0], [-1, 0], [0, 1]])
    M = signs @ h
    return np.cosh(r) * identity + s * M, np.outer(s * identity + bend * M, h) + s * signs


def principal_axes(h: Array) -> Array:
    """As columns, the longer first."""
    angle = np.arctan2(h[1], h[0]) / 2
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def unstretching(h: Array) -> Array:
    """The symmetric matrix expm(-M / 2), which turns the ellipse into a circle."""
    xx, yy, xy = ellipse(-h / 2)[0]
    return np.array([[xx, xy], [xy, yy]])
