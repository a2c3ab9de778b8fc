"""The contract of an effect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.factors.constrained import ConstrainedPattern, SumToZero
from pymc_laplace.core.types import Array, Arrays, Role


@dataclass(frozen=True)
class Effect(ABC):
    """The kind of an effect, apart from its data and its parameters."""

    data_names: ClassVar[tuple[str, ...]]
    row_data: ClassVar[int] = 1  # how many of the leading data have a row for each observation

    @property
    @abstractmethod
    def roles(self) -> tuple[Role, ...]: ...

    @abstractmethod
    def build(self, data: Arrays, active: Array) -> Structure:
        """Check the data and do what depends on them alone. `active` marks the rows that count."""


class Structure:
    """An effect on its data. Rows that always get the same value are one unit."""

    unit: Array  # of each row
    block: Array  # of each unit; different blocks are independent
    size: int  # the number of latent variables

    @property
    def units(self) -> int:
        return len(self.block)

    def adapted(self, params: Arrays) -> Structure:
        """For an approximate effect, the approximation that suits these parameters."""
        return self

    def misfit(self, params: Arrays) -> str | None:
        """What to tell a sampler, which cannot adapt, if this one suits them badly."""
        return None

    def refined(self) -> tuple[Structure, str] | None:
        """For an approximate effect, a closer approximation, and how a user asks for it."""
        return None


@dataclass(frozen=True)
class Covariance:
    """A lower matrix K, and the map from its adjoint, also lower, to those of the parameters."""

    K: Array
    pullback: Callable[[Array], Arrays]


class DenseStructure(Structure, ABC):
    """One latent variable for each unit, with a covariance that may be singular."""

    @abstractmethod
    def at(self, params: Arrays) -> Covariance: ...

    @abstractmethod
    def cross(self, params: Arrays, new: Arrays, nugget: bool) -> tuple[Array, Array]:
        """The covariance of new rows with the units, and their own variances."""


@dataclass(frozen=True)
class Precision:
    """Unit i has the value sum(loading[i] * x[index[i]]), where x has precision Q.

    Scales live in the loading, so that a scale of zero is an ordinary point.
    `pullback` takes the adjoints of the loading, of Q on its pattern, and of `logdet`.
    """

    loading: Array
    Q: Array
    logdet: float
    pullback: Callable[[Array, Array, float], Arrays]


@dataclass(frozen=True)
class Extension:
    """New rows as sum(loading * x[index]), plus independent noise of variance `residual`."""

    index: Array
    loading: Array
    residual: Array | float = 0.0


class SparseStructure(Structure, ABC):
    index: Array  # units by k
    constraints: tuple[SumToZero, ...] = ()

    @property
    def entries(self) -> tuple[Array, Array]:
        """The pattern of Q: rows >= cols, with the whole diagonal."""
        return np.arange(self.size), np.arange(self.size)

    @cached_property
    def pattern(self) -> ConstrainedPattern:
        rows, cols = self.entries
        analysis = analyse(self.size, rows, cols)
        return ConstrainedPattern(analysis, rows, cols, list(self.constraints))

    @abstractmethod
    def at(self, params: Arrays) -> Precision: ...

    @abstractmethod
    def extend(self, params: Arrays, new: Arrays, nugget: bool) -> Extension: ...

    @property
    @abstractmethod
    def reported(self) -> Arrays:
        """The rows, in the form of `new`, whose values are reported as this effect."""


def check_index(index: Array, size: int, of: str) -> None:
    refuse_rows(
        (index < 0) | (index >= size),
        index,
        f"`index` points outside {of}, which has {size} rows",
        f"Indices count from 0, and {of} needs a row for each of them.",
    )


def check_finite(values: Array, name: str) -> None:
    remedy = "Drop those rows, or fill the values in."
    refuse_rows(~np.isfinite(values), values, f"`{name}` has missing or infinite values", remedy)
