"""Effects on the areas of a map: CAR, ICAR and BYM2.

An island, an area with no neighbour, is an independent standard normal before scaling by sigma.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.factors.constrained import SumToZero
from pymc_laplace.core.indexing import components
from pymc_laplace.core.structures.base import (
    Effect,
    Extension,
    Precision,
    SparseStructure,
    Structure,
    check_index,
)
from pymc_laplace.core.types import Array, Arrays, Role


@dataclass(frozen=True)
class Areal(Effect):
    """`edges` has two rows, the first above the second, and `strengths` the entries of W."""

    kind: str
    data_names = ("index", "edges", "strengths", "areas")

    @property
    def roles(self) -> tuple[Role, ...]:
        second = {"CAR": ["alpha"], "ICAR": [], "BYM2": ["rho"]}[self.kind]
        return (Role("sigma", "sd"), *(Role(name, "fraction") for name in second))

    def build(self, data: Arrays, active: Array) -> Structure:
        return {"CAR": Proper, "ICAR": Intrinsic, "BYM2": Convolution}[self.kind](*data)  # type: ignore[abstract]


class Map(SparseStructure):
    def __init__(self, index: Array, edges: Array, strengths: Array, areas: Array) -> None:
        self.size = self.areas = int(areas)
        check_index(index, self.areas, "`W`")
        self.unit, self.edges, self.strengths = index, edges, strengths
        self.block = components(self.areas, edges[0], edges[1])
        degree = np.bincount(edges.ravel(), np.tile(strengths, 2), self.areas)
        self.degree = np.where(degree > 0, degree, 1.0)
        self.index = np.arange(self.areas)[:, None]

    @property
    def entries(self) -> tuple[Array, Array]:
        i = np.arange(self.size)
        return np.concatenate([i, self.edges[0]]), np.concatenate([i, self.edges[1]])

    @abstractmethod
    def loading(self, params: Arrays) -> Array: ...

    def extend(self, params: Arrays, new: Arrays, nugget: bool) -> Extension:
        check_index(new[0], self.areas, "`W`")
        return Extension(self.index[new[0]], self.loading(params)[new[0]])

    @property
    def reported(self) -> Arrays:
        return (np.arange(self.areas),)


class Proper(Map):
    """Q = D - alpha W."""

    def loading(self, params: Arrays) -> Array:
        return np.full((self.areas, 1), params[0])

    def at(self, params: Arrays) -> Precision:
        alpha = params[1]
        if not abs(alpha) < 1:
            raise NumericalError("CAR needs -1 < alpha < 1; at alpha = 1, use ICAR")
        Q = np.concatenate([self.degree, -alpha * self.strengths])
        factor = self.pattern.factor(Q)

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            Q_bar = Q_bar + logdet_bar * factor.inverse
            return loading_bar.sum(), -2 * Q_bar[self.areas :] @ self.strengths

        return Precision(self.loading(params), Q, factor.logdet, pullback)


class Intrinsic(Map):
    """Q = D - W, with a sum of zero in each connected component."""

    def __init__(self, index: Array, edges: Array, strengths: Array, areas: Array) -> None:
        super().__init__(index, edges, strengths, areas)
        groups = np.split(np.argsort(self.block, kind="stable"), np.bincount(self.block).cumsum())
        self.constraints = tuple(SumToZero(g, self.degree[g[0]]) for g in groups if len(g) > 1)

    @cached_property
    def Q(self) -> Array:
        independent = np.ones(self.size - self.areas)
        return np.concatenate([self.degree, independent, -self.strengths])

    @cached_property
    def logdet(self) -> float:
        return self.pattern.factor(self.Q).logdet

    def loading(self, params: Arrays) -> Array:
        return np.full((self.areas, 1), params[0])

    def at(self, params: Arrays) -> Precision:
        return Precision(self.loading(params), self.Q, self.logdet, lambda bar, *_: (bar.sum(),))


class Convolution(Intrinsic):
    """sigma (sqrt(rho / s) ICAR + sqrt(1 - rho) noise), as by Riebler and others (2016).

    In each component, s is the geometric mean of the ICAR's variances.
    """

    def __init__(self, index: Array, edges: Array, strengths: Array, areas: Array) -> None:
        super().__init__(index, edges, strengths, areas)
        self.size = 2 * self.areas
        self.index = self.index + np.array([0, self.areas])

    @cached_property
    def scale(self) -> Array:
        """Of the two latent variables of each area."""
        log_variance = np.log(self.pattern.factor(self.Q).inverse[: self.areas])
        log_s = np.bincount(self.block, log_variance) / np.bincount(self.block)
        return np.column_stack([np.exp(-log_s / 2)[self.block], np.ones(self.areas)])

    def loading(self, params: Arrays) -> Array:
        sigma, rho = params
        if not 0 <= rho <= 1:
            raise NumericalError("BYM2 needs 0 <= rho <= 1")
        return sigma * np.sqrt([rho, 1 - rho]) * self.scale

    def at(self, params: Arrays) -> Precision:
        sigma, rho = params

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            shares, bar = np.sqrt([rho, 1 - rho]), (loading_bar * self.scale).sum(axis=0)
            # A share of exactly zero has an adjoint of zero, which only a constant rho reaches.
            slope = bar / np.where(shares > 0, 2 * shares, 1)
            return bar @ shares, sigma * (slope[0] - slope[1])

        return Precision(self.loading(params), self.Q, self.logdet, pullback)
