"""Derivatives of each row's log-density in several predictors.

Predictor 0 is the family's argument. An `index` lists the predictors to differentiate by, in rising
order, so that (0, 1, 1) asks for a third derivative.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from pymc_laplace.core.coupled.family import Coupled
from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.families.calculus import compose, product
from pymc_laplace.core.families.links import cloglog, softplus
from pymc_laplace.core.families.normal import NormalDensity
from pymc_laplace.core.families.poisson_link import PoissonLinkDensity
from pymc_laplace.core.families.zero_inflated import ZeroInflatedDensity
from pymc_laplace.core.parameter_links import IDENTITY
from pymc_laplace.core.types import Array

Index = tuple[int, ...]
STEP = 5e-4  # it leaves about 1e-7 of a second or a third derivative, by truncation or by rounding


class Partials(ABC):
    """Up to `order`, which is at most 3. A slope in another parameter counts as one."""

    order: int

    @abstractmethod
    def __call__(self, index: Index) -> Array:
        """With the constant."""

    def slope(self, k: int, index: Index) -> Array:
        """Its derivative in parameter k, which has no predictor."""
        raise NotImplementedError


def partials(family: Coupled, y: Array, density: Density, f: Array, order: int) -> Partials:
    """`density` is that without effects. `f` holds the first predictor, and the others' effects."""
    if family.slots == (len(family.roles) - 1,):
        if type(density) is NormalDensity and family.slot_links[0].name == "log":
            return _InNormalScale(density, f, order)
        if isinstance(density, ZeroInflatedDensity) and family.slot_links[0] == IDENTITY:
            return _InZeroOdds(density, f, order)
        if isinstance(density, PoissonLinkDensity):
            return _InNumbers(density, f, order)
    return Differences(family, y, f, order)


class _InNormalScale(Partials):
    """With sigma times exp(t), the part that depends on f falls as exp(-2 t)."""

    def __init__(self, density: NormalDensity, f: Array, order: int) -> None:
        self.order, self.constant, fall = order, density.constant - f[1], np.exp(-2 * f[1])
        self.in_f = [d * fall for d in density.derivatives(f[0], order)]

    def __call__(self, index: Index) -> Array:
        in_t = index.count(1)
        scaled = (-2.0) ** in_t * self.in_f[index.count(0)]
        return scaled - (index == (1,)) if index else scaled + self.constant


class _InZeroOdds(Partials):
    """With the log odds t, a zero has softplus(t + l) - softplus(t), and any other row
    l + t - softplus(t).
    """

    def __init__(self, density: ZeroInflatedDensity, f: Array, order: int) -> None:
        self.order, self.density, self.f, self.t = order, density, f[0], density.logit_psi + f[1]
        self.within = density.inner.derivatives(f[0], order)
        self.odds = self.t + self.within[0]
        self.outer = softplus(self.odds, order)
        # log(1 - psi) for a zero, and otherwise log(psi)
        sign = np.where(density.zero, 1.0, -1.0)
        self.own = [-(sign**k) * d for k, d in enumerate(softplus(sign * self.t, order))]
        self.own[0] += np.where(density.zero, 0.0, density.inner.constant)
        self.composed = [compose(self.outer[k:], self.within) for k in range(order + 1)]

    def __call__(self, index: Index) -> Array:
        in_f, in_t = index.count(0), index.count(1)
        zero, other = self.composed[in_t][in_f], 0.0 if in_t else self.within[in_f]
        (value,) = self.density.chosen(self.odds, [zero], [other])
        return value if in_f else value + self.own[in_t]

    @cached_property
    def _slopes(self) -> list[list[Array]]:
        return self.density.inner.slopes(self.f, self.order - 1)

    def slope(self, k: int, index: Index) -> Array:
        in_f, in_t, slopes = index.count(0), index.count(1), self._slopes[k]
        zero = product(self.composed[in_t + 1][: in_f + 1], slopes)[in_f]
        return self.density.chosen(self.odds, [zero], [0.0 if in_t else slopes[in_f]])[0]


class _InNumbers(Partials):
    """With t = log n, a zero has -exp(t), and any other row log psi + l(f + t - log psi)."""

    def __init__(self, density: PoissonLinkDensity, f: Array, order: int) -> None:
        self.order, self.density, t = order, density, density.log_n + f[1]
        log_psi, none = cloglog(t, order)
        self.shift = [t - log_psi[0], *((k == 0) - d for k, d in enumerate(log_psi[1:]))]
        self.f = f[0] + self.shift[0]
        self.within = density.inner.derivatives(self.f, order)
        log_psi[0] = log_psi[0] + density.inner.constant
        self.own = [np.where(density.zero, a, b) for a, b in zip(none, log_psi, strict=True)]

    def _composed(self, derivatives: list[Array], index: Index) -> Array:
        outer = derivatives[index.count(0) : len(index) + 1]
        return np.where(self.density.zero, 0.0, compose(outer, self.shift)[-1])

    def __call__(self, index: Index) -> Array:
        value = self._composed(self.within, index)
        return value if 0 in index else value + self.own[len(index)]

    @cached_property
    def _slopes(self) -> list[list[Array]]:
        return self.density.inner.slopes(self.f, self.order - 1)

    def slope(self, k: int, index: Index) -> Array:
        return self._composed(self._slopes[k], index)


class Differences(Partials):
    """For any family. Its density gives the first derivative in each parameter, and central
    differences of those give the higher ones.
    """

    def __init__(self, family: Coupled, y: Array, f: Array, order: int) -> None:
        self.order, self.shape = order, f.shape[1:]

        def flat(x: Array) -> Array:
            return np.broadcast_to(x, self.shape).ravel()

        self.family = family.given([x if np.size(x) == 1 else flat(x) for x in family.inputs])
        self.y, self.f = flat(y), f.reshape(len(f), -1)
        self.steps = np.full(self.f[1:].shape, STEP)
        for j, (slot, link) in enumerate(zip(family.slots, family.slot_links, strict=True)):
            if link == IDENTITY:  # it may have any unit
                self.steps[j] *= 1 + np.abs(self.family.params[slot] + self.f[1 + j])
        self._places: dict[Index, tuple[Family, Density]] = {}
        self._slopes: dict[Index, list[list[Array]]] = {}

    def _place(self, moves: Index) -> tuple[Family, Density]:
        """So many steps away, in each of the other predictors."""
        if moves not in self._places:
            family = self.family.shifted(self.f[1:] + np.array(moves)[:, None] * self.steps)
            self._places[moves] = family, family.density(self.y)
        return self._places[moves]

    def _slope(self, k: int, in_f: int, moves: Index) -> Array:
        """In a parameter's predictor, if it has one."""
        family, density = self._place(moves)
        if moves not in self._slopes:
            self._slopes[moves] = density.slopes(self.f[0], self.order - 1 - any(moves))
        slope = self._slopes[moves][k][in_f]
        if k in self.family.slots:
            return slope * self.family.slot_links[self.family.slots.index(k)].slope(
                family.params[k]
            )
        return slope

    @cached_property
    def _in_first(self) -> list[Array]:
        _, density = self._place((0,) * len(self.steps))
        value, *slopes = density.derivatives(self.f[0], self.order)
        return [value + density.constant, *slopes]

    def __call__(self, index: Index) -> Array:
        if not any(index):
            return self._in_first[len(index)].reshape(self.shape)
        return self.slope(self.family.slots[index[-1] - 1], index[:-1])

    def slope(self, k: int, index: Index) -> Array:
        others, units = [j - 1 for j in index if j], np.eye(len(self.steps), dtype=int)

        def at(moves: Array) -> Array:
            return self._slope(k, index.count(0), tuple(moves.tolist()))

        if not others:
            value = at(0 * units[0])
        elif len(others) == 1:
            value = (at(units[others[0]]) - at(-units[others[0]])) / (2 * self.steps[others[0]])
        else:
            a, b = units[others]
            value = at(a) + at(-a) - 2 * at(0 * a)
            if others[0] != others[1]:
                value = (at(a + b) + at(-a - b) - at(b) - at(-b) - value) / 2
            value = value / self.steps[others].prod(axis=0)
        return np.broadcast_to(value, self.f[0].shape).reshape(self.shape)
