"""The contract of a solver.

The effects give the cells the values g ~ N(0, K). Given curvatures W of the log-density, the
Gaussian approximation has covariance C = inv(inv(K) + W). A solver describes g by a state x of
its own choosing, in which g is linear.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from pymc_laplace.core.types import Array, Arrays

# Each Newton step that uses conjugate gradients gains at least three digits.
CG_TOLERANCE = 1e-3


class HessianFactor(ABC):
    """What the search for the mode needs of a factorisation."""

    @abstractmethod
    def step(self, x: Array, d1: Array) -> Array:
        """The Newton step from x, where the log-density has the slopes d1."""


F = TypeVar("F", bound=HessianFactor)


class Penalty(ABC, Generic[F]):
    """What the search for the mode needs of a prior."""

    size: int  # of the state

    @abstractmethod
    def predictor(self, x: Array) -> Array:
        """g."""

    @abstractmethod
    def penalty(self, x: Array, g: Array) -> float:
        """g' inv(K) g / 2."""

    @abstractmethod
    def factor(self, W: Array) -> F:
        """Raises LinAlgError unless inv(K) + W is positive definite."""

    def iterate(self, x: Array, d1: Array, W: Array, earlier: F) -> Array | None:
        """The Newton step, preconditioned by an earlier factor, if that beats factorising."""
        return None


@dataclass(frozen=True)
class Covariances:
    """C[i, j] is the covariance of cell i with cell partner[i, j]; `partner` may be one row."""

    partner: Array
    C: Array
    solved: Array | None = None  # the state whose predictor is C, kept for the adjoint
    weight: Array | float = 1.0  # how many partners each one stands for

    def by_partner(self, values: Array) -> Array:
        """Values of the shape of C, added up for each partner."""
        values = values.sum(axis=0) if len(self.partner) == 1 else values
        return np.bincount(self.partner.ravel(), values.ravel(), len(self.C))


class Hessian(HessianFactor):
    logdet: float  # log det(I + K W), with the constants of flat coefficients
    prior: Penalty[Any]
    W: Array

    @property
    @abstractmethod
    def variance(self) -> Array:
        """The diagonal of C."""

    @abstractmethod
    def solve(self, r: Array) -> Array:
        """The state whose predictor is C r."""

    def times(self, rows: Array) -> Array:
        """C times each row."""
        return np.reshape([self.prior.predictor(self.solve(r)) for r in rows], rows.shape)

    @abstractmethod
    def products(self, x: Array, g: Array) -> Array:
        """g inv(K) g', for a state and its predictor in each row."""

    @abstractmethod
    def squared(self, r: Array) -> Array:
        """The matrix of the squared entries of C, times r."""

    @abstractmethod
    def covariances(self, partners: int | None = None) -> Iterator[Covariances]:
        """Every ordered pair of cells that can be correlated, once, in pieces of bounded size.

        A solver that pays for each partner may take a fixed sample of so many in each block.
        """

    @abstractmethod
    def adjoint(self, logdet: bool = True) -> Adjoint:
        """It starts with the term -logdet / 2, or else with nothing."""

    @abstractmethod
    def moves(self) -> Moves: ...


class Moves(ABC):
    """Steps away from the centre, as vectors of a form that tells the effects apart.

    Each method takes one vector, or a row for each of several.
    """

    block: Array  # of each entry of a step. Different blocks are independent.
    cell_block: Array

    @abstractmethod
    def noise(self, rng: np.random.Generator, count: int) -> Array:
        """A step in each row, with the Gaussian's covariance."""

    @abstractmethod
    def kick(self, r: Array) -> tuple[Array, Array]:
        """The step that moves g by C r, and C r."""

    @abstractmethod
    def predictor(self, step: Array) -> Array:
        """How far it moves g."""

    @abstractmethod
    def values(self, x: Array, step: Array) -> Arrays:
        """Those of each effect, flattened, at this step from the state x."""


class Adjoint(ABC):
    """Collects how a value depends on C."""

    @abstractmethod
    def add_variance(self, c_bar: Array) -> None: ...

    @abstractmethod
    def add_quadratic(self, weight: float, r: Array, solved: Array) -> None:
        """The term weight * r' C r, at fixed r."""

    @abstractmethod
    def add_covariances(self, piece: Covariances, C_bar: Array) -> None:
        """It must be symmetric if the piece has all the pairs."""

    def add_draws(self, z: Array, x: Array, delta_bar: Array) -> None:
        """The draws delta = predictor(x), with x = factor.root(z), at fixed z."""
        raise NotImplementedError("This solver makes no draws.")

    @abstractmethod
    def curvature(self) -> Array:
        """The adjoint of W from the additions so far. Call it after the last of them."""

    @abstractmethod
    def finish(self, x: Array, d1: Array, g_bar: Array, solved: Array) -> tuple[Arrays, ...]:
        """The gradient in the effects' parameters, with the joint log-density at the mode x.

        g_bar is the adjoint of the mode's g from all other terms, and `solved` is solve(g_bar).
        """
