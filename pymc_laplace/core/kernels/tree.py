"""Kernels as trees of sums and products. The parameters of a tree are its leaves', in order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.kernels import profiles
from pymc_laplace.core.kernels.pairs import Axes, Pairs
from pymc_laplace.core.kernels.stretch import ellipse, unstretching
from pymc_laplace.core.roles import FINITE, MINOR, NOT_NEGATIVE, POSITIVE, Role
from pymc_laplace.core.types import Array, Arrays, regroup

Pullback = Callable[[Array], Arrays]


class Kernel(ABC):
    stationary = True

    @property
    @abstractmethod
    def roles(self) -> tuple[Role, ...]: ...

    @abstractmethod
    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, Pullback]:
        """The covariance of each pair, and a map from its adjoint to those of the parameters."""

    def leaves(self) -> Iterator[Kernel]:
        yield self


@dataclass(frozen=True)
class Radial(Kernel):
    """A profile of the distance, scaled by one `ls` or by one for each column.

    If it is `rotated`, one `ls` is followed by the stretch of its two columns. Last comes any
    shape that is a parameter: `alpha`, or a `nu` that is None here.
    """

    profile: str
    columns: Axes
    nu: float | None = 0.0
    rotated: bool = False

    @property
    def roles(self) -> tuple[Role, ...]:
        peaked = self.profile in ("spherical", "cosine")
        roles = [Role("ls", "range", POSITIVE, self.columns, multimodal=peaked)]
        if self.rotated:
            roles.append(Role("stretch", "stretch", FINITE))
        if self.profile == "rational_quadratic":
            roles.append(Role("alpha", "shape", POSITIVE))
        if self.nu is None:
            roles.append(Role("nu", "shape", POSITIVE))
        return tuple(roles)

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, Pullback]:
        ranges, shapes = params[: 1 + self.rotated], params[1 + self.rotated :]
        if not all(np.all(p > 0) for p in (params[0], *shapes)):
            raise NumericalError("a kernel's parameter is not positive")
        r, back = (_rotated if self.rotated else _scaled)(pairs, self.columns, *ranges)
        shape: Any = shapes[0].item() if shapes else self.nu
        k, slope = getattr(profiles, self.profile)(r.copy() if shapes else r, shape)

        def pullback(k_bar: Array) -> Arrays:
            bars = back(k_bar, slope())
            if not shapes:
                return bars
            if self.nu is None:
                in_shape = profiles.matern_in_nu(r, shape)
            else:
                u = r * r / (2 * shape)
                in_shape = k * (u / (1 + u) - np.log1p(u))
            return *bars, np.full(shapes[0].shape, np.vdot(k_bar, in_shape))

        return k, pullback


# The distances r in ranges, and a map from the adjoint of k and -r k'(r) to those of the ranges
Distances = tuple[Array, Callable[[Array, Array], Arrays]]


def _scaled(pairs: Pairs, columns: Axes, ls: Array) -> Distances:
    if ls.size == 1:
        r = pairs.distance(columns) * (1 / ls.item())
        return r, lambda k_bar, slope: (np.vdot(k_bar, slope) / ls,)
    shares = [(pairs.distance((c,)) / s) ** 2 for c, s in zip(columns, ls, strict=True)]
    r2 = reduce(np.add, shares)

    def pullback(k_bar: Array, slope: Array) -> Arrays:
        weight = k_bar * slope / np.where(r2 > 0, r2, 1)
        return (np.array([np.vdot(weight, share) for share in shares]) / ls,)

    return np.sqrt(r2), pullback


def _rotated(pairs: Pairs, columns: Axes, ls: Array, stretch: Array) -> Distances:
    (x, y), B = map(pairs.lag, columns), unstretching(stretch) / ls.item()
    r2 = (B[0, 0] * x + B[0, 1] * y) ** 2 + (B[1, 0] * x + B[1, 1] * y) ** 2

    def pullback(k_bar: Array, slope: Array) -> Arrays:
        # ls^2 r^2 = lag' expm(-M) lag, and k falls by `slope` with log r.
        weight = k_bar * slope / np.where(r2 > 0, r2, 1)
        along = weight * x
        moments = np.array([np.vdot(along, x), np.vdot(weight * y, y), 2 * np.vdot(along, y)])
        return np.vdot(k_bar, slope) / ls, moments @ ellipse(-stretch)[1] / (2 * ls.item() ** 2)

    return np.sqrt(r2), pullback


@dataclass(frozen=True)
class Constant(Kernel):
    """A scalar: an amplitude in a product, or a shared intercept in a sum."""

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role("amplitude", "variance", NOT_NEGATIVE),)

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, Pullback]:
        (c,) = params
        if c < 0:
            raise NumericalError("a kernel's amplitude is negative")
        return np.full(pairs.shape, c.item()), lambda k_bar: (np.full(c.shape, k_bar.sum()),)


@dataclass(frozen=True)
class WhiteNoise(Kernel):
    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role("white noise", "sd", NOT_NEGATIVE, share=MINOR),)

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, Pullback]:
        (sigma,) = params
        k, same = np.zeros(pairs.shape), pairs.identical()
        k.flat[same] = sigma**2
        return k, lambda k_bar: (2 * sigma * k_bar.flat[same].sum(),)


@dataclass(frozen=True)
class Combination(Kernel):
    product: bool
    parts: tuple[Kernel, ...]

    @property
    def roles(self) -> tuple[Role, ...]:
        return tuple(role for part in self.parts for role in part.roles)

    def leaves(self) -> Iterator[Kernel]:
        for part in self.parts:
            yield from part.leaves()

    def split(self, params: Arrays) -> Iterator[tuple[Kernel, Arrays]]:
        """Each part with its own parameters."""
        return zip(self.parts, regroup(params, (len(p.roles) for p in self.parts)), strict=True)

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, Pullback]:
        results = [part.evaluate(pairs, theta) for part, theta in self.split(params)]
        values = [value for value, _ in results]

        def pullback(k_bar: Array) -> Arrays:
            out: Arrays = ()
            for i, (_, back) in enumerate(results):
                others = values[:i] + values[i + 1 :] if self.product else []
                out += back(reduce(np.multiply, others, k_bar))
            return out

        return reduce(np.multiply if self.product else np.add, values), pullback


@dataclass(frozen=True)
class Power(Kernel):
    """A kernel raised to its last parameter."""

    base: Kernel

    @property
    def roles(self) -> tuple[Role, ...]:
        return (*self.base.roles, Role("power", "shape", POSITIVE))

    def leaves(self) -> Iterator[Kernel]:
        return self.base.leaves()

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, Pullback]:
        base, back = self.base.evaluate(pairs, params[:-1])
        power = params[-1].item()
        k = base**power

        def pullback(k_bar: Array) -> Arrays:
            safe = np.where(base == 0, 1, base)
            power_bar = np.vdot(k_bar, k * np.log(np.abs(safe)))
            return (*back(k_bar * power * k / safe), np.full(params[-1].shape, power_bar))

        return k, pullback
