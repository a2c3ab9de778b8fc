"""Kernels as trees of sums and products. The parameters of a tree are its leaves', in order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.kernels import profiles
from pymc_laplace.core.kernels.pairs import Axes, Pairs
from pymc_laplace.core.roles import MINOR, NOT_NEGATIVE, POSITIVE, Role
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
    """A profile of the distance, scaled by one `ls` or by one for each column."""

    profile: str
    columns: Axes
    nu: float = 0.0

    @property
    def roles(self) -> tuple[Role, ...]:
        peaked = self.profile in ("spherical", "cosine")
        ls = Role("ls", "range", POSITIVE, self.columns, multimodal=peaked)
        alpha = Role("alpha", "shape", POSITIVE)
        return (ls, alpha) if self.profile == "rational_quadratic" else (ls,)

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, Pullback]:
        ls = params[0]
        if not all(np.all(p > 0) for p in params):
            raise NumericalError("a kernel's parameter is not positive")
        if ls.size == 1:
            r = pairs.distance(self.columns) * (1 / ls.item())
        else:
            shares = [
                (pairs.distance((c,)) / s) ** 2 for c, s in zip(self.columns, ls, strict=True)
            ]
            r2 = reduce(np.add, shares)
            r = np.sqrt(r2)
        shape = params[1].item() if len(params) > 1 else self.nu
        k, slope = getattr(profiles, self.profile)(r, shape)

        def pullback(k_bar: Array) -> Arrays:
            if ls.size == 1:
                ls_bar = np.vdot(k_bar, slope()) / ls
            else:
                weight = k_bar * slope() / np.where(r2 > 0, r2, 1)
                ls_bar = np.array([np.vdot(weight, share) for share in shares]) / ls
            if len(params) == 1:
                return (ls_bar,)
            u = r * r / (2 * shape)
            return ls_bar, np.full(params[1].shape, np.vdot(k_bar, k * (u / (1 + u) - np.log1p(u))))

        return k, pullback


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
