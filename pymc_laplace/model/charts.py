"""Maps from unconstrained values z onto a support, with each bound at the end of one entry of z.

PyMC's own transforms serve a sampler, which never needs to reach a bound. These take an infinite
z, and give the value on the bound. `sides` counts each entry's bounds: a single one lies at minus
infinity, at the distance exp(z), and two lie at either end of expit(z).
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.core.types import Array


class Chart(ABC):
    """It is called as PyMC's transforms are. `forward` gives NaN outside the support."""

    sides: Array

    @abstractmethod
    def forward(self, x: Any, *inputs: Any) -> Any: ...

    @abstractmethod
    def value(self, z: Any) -> Any: ...

    def backward(self, z: Any, *inputs: Any) -> Any:
        return pt.cast(self.value(z), z.dtype)

    def around(self, x: Array) -> Chart:
        """Itself, or another chart of the same support if this one is nearly singular at x."""
        return self


class Box(Chart):
    """Each entry between its own bounds, which may be infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        below, above = np.isfinite(lower), np.isfinite(upper)
        self.sides = below.astype(int) + above
        self.near = _compact(np.where(below, lower, np.where(above, upper, 0.0)))
        self.far = _compact(np.where(below & above, upper, 0.0))
        self.sign = _compact(np.where(below, 1.0, -1.0))

    def _by_sides(self, value: Any, *maps: Any) -> Any:
        """A map sees only its own entries, so that another's overflow spoils no gradient."""
        kinds = np.unique(self.sides)
        if len(kinds) == 1:
            return maps[kinds[0]](value)
        masks = {k: self.sides == k for k in kinds}
        return sum(
            pt.where(mask, maps[k](pt.where(mask, value, 0)), 0) for k, mask in masks.items()
        )

    def forward(self, x: Any, *inputs: Any) -> Any:
        return self._by_sides(
            x,
            lambda x: x,
            lambda x: pt.log(self.sign * (x - self.near)),
            lambda x: pt.log(x - self.near) - pt.log(self.far - x),
        )

    def unconstrained(self, x: Array) -> Array:
        """`forward`, for numbers."""
        with np.errstate(all="ignore"):
            near = np.log(self.sign * (x - self.near))
            return np.choose(self.sides, [x, near, near - np.log(self.far - x)]).astype(x.dtype)

    def value(self, z: Any) -> Any:
        if (self.sides == 1).all() and not self.near.any() and (self.sign > 0).all():
            return pt.exp(z)  # the usual scale, in one node
        return self._by_sides(
            z,
            lambda z: z,
            lambda z: self.near + self.sign * pt.exp(z),
            lambda z: self.near * pt.sigmoid(-z) + self.far * pt.sigmoid(z),
        )


class Simplex(Chart):
    """Stick breaking: each share in turn takes expit(z) of what is left, and the last the rest.

    Once nothing is left, the later entries of z do nothing. So the last should be a large one.
    """

    def __init__(self, shape: tuple[int, ...], last: Array | int = -1) -> None:
        self.shape, self.sides = shape, np.full((*shape[:-1], shape[-1] - 1), 2)
        order = (np.arange(shape[-1]) + np.expand_dims(last, -1) + 1) % shape[-1]
        self.turns = np.eye(shape[-1])[order]  # a row for each turn

    def forward(self, x: Any, *inputs: Any) -> Any:
        x = (self.turns * x[..., None, :]).sum(axis=-1)
        return _log_ratio(x[..., :-1], pt.cumsum(x[..., :0:-1], axis=-1)[..., ::-1])

    def value(self, z: Any) -> Any:
        one = np.ones((*self.shape[:-1], 1))
        left = pt.concatenate([one, pt.exp(-pt.cumsum(pt.softplus(z), axis=-1))], axis=-1)
        shares = left * pt.concatenate([pt.sigmoid(z), one], axis=-1)
        return (self.turns * shares[..., None]).sum(axis=-2)

    def around(self, x: Array) -> Simplex:
        left = (self.turns[..., -2:, :] * x[..., None, :]).sum(axis=(-2, -1))
        return self if (4 * left > x.max(axis=-1)).all() else Simplex(self.shape, x.argmax(axis=-1))


class Ordered(Chart):
    """Sorted along the last axis, on which the bounds are constant. An entry of z sets a gap."""

    def __init__(self, lower: Array, upper: Array, ascending: bool) -> None:
        # With only an upper bound, the gaps count down from that.
        self.sign = -1 if np.isinf(lower).all() and np.isfinite(upper).all() else 1
        self.order = self.sign if ascending else -self.sign
        self.lower, self.upper = np.sort([self.sign * lower, self.sign * upper], axis=0)[..., :1]
        self.count = int(np.isfinite([self.lower, self.upper]).sum() // self.lower.size)
        self.sides = np.full(lower.shape, max(self.count, 1))
        self.sides[..., 0] = self.count
        self.gaps = Simplex((*lower.shape[:-1], lower.shape[-1] + 1))  # between two bounds

    def _gaps(self, x: Any, join: Any) -> Any:
        x = join([self.lower, self.sign * x[..., :: self.order], self.upper], axis=-1)
        return x[..., 1:] - x[..., :-1]

    def forward(self, x: Any, *inputs: Any) -> Any:
        gaps = self._gaps(x, pt.concatenate)
        if self.count == 2:
            return self.gaps.forward(gaps)
        first = pt.log(gaps[..., :1]) if self.count else x[..., :: self.order][..., :1]
        return pt.concatenate([first, pt.log(gaps[..., 1:-1])], axis=-1)

    def value(self, z: Any) -> Any:
        if not self.count:
            x = pt.cumsum(pt.concatenate([z[..., :1], pt.exp(z[..., 1:])], axis=-1), axis=-1)
        elif self.count == 1:
            x = self.lower + pt.cumsum(pt.exp(z), axis=-1)
        else:
            shares = pt.cumsum(self.gaps.value(z), axis=-1)[..., :-1]
            x = pt.minimum(self.lower + (self.upper - self.lower) * shares, self.upper)
        return self.sign * x[..., :: self.order]

    def around(self, x: Array) -> Ordered:
        if self.count < 2 or (gaps := self.gaps.around(self._gaps(x, np.concatenate))) is self.gaps:
            return self
        other = copy.copy(self)
        other.gaps = gaps
        return other


class Cholesky(Chart):
    """A packed factor whose rows have bounded lengths, the standard deviations.

    Those take the diagonal's places in z. The others hold partial correlations, tanh(z / 2).
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        self.sd = Box(lower, upper)
        self.row, column = np.tril_indices(lower.shape[-1])
        self.diagonal = np.flatnonzero(self.row == column)
        self.off = self.row != column
        self.same = 1.0 * (self.row[:, None] == self.row)
        self.later = np.tril(self.same, -1)
        self.sides = np.where(self.off, 2, self.sd.sides[..., self.row])

    def forward(self, x: Any, *inputs: Any) -> Any:
        rest = x**2 @ self.later
        length = pt.sqrt(x**2 + rest)
        # Rounding must not carry the length of a row across its bound.
        sd = pt.sqrt(x**2 @ self.same)[..., self.diagonal]
        for bound in (self.sd.near, self.sd.far):
            sd = pt.where(pt.abs(sd - bound) < 1e-11 * bound, bound, sd)
        partial = _log_ratio(length + x, length - x)
        return pt.where(self.off, partial, self.sd.forward(sd)[..., self.row])

    def value(self, z: Any) -> Any:
        half = pt.clip(pt.where(self.off, z, 0) / 2, -700, 700)
        left = pt.exp(-pt.log(pt.cosh(half)) @ self.later.T)
        sd = self.sd.backward(z[..., self.diagonal])[..., self.row]
        return sd * left * pt.where(self.off, pt.tanh(half), 1)

    def log_volume(self, z: Any) -> Any:
        """Of the map to the factor with a log on its diagonal, if the lengths have no bounds."""
        left = -pt.log(pt.cosh(pt.where(self.off, z, 0) / 2)) @ self.later.T
        return ((z[..., self.diagonal][..., self.row] + left - np.log(2)) * self.off).sum()


def _log_ratio(part: Any, rest: Any) -> Any:
    """Where nothing is left to divide, any ratio will do."""
    return pt.where(pt.eq(part, 0) & pt.eq(rest, 0), 0, pt.log(part) - pt.log(rest))


def _compact(values: Array) -> Array:
    """One number if all are equal, so that a bound is not taken for a covariate."""
    return np.asarray(values.flat[0]) if values.size and not np.ptp(values) else values
