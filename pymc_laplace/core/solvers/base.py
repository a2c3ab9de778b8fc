"""The contract of a solver.

The effects give the cells the values g ~ N(0, K). Given curvatures W of the log-density, the
Gaussian approximation has covariance C = inv(inv(K) + W). A solver describes g by a state x of
its own choosing, in which g is linear.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from pymc_laplace.core.types import Array, Arrays

# Each Newton step that uses conjugate gradients gains at least three digits.
CG_TOLERANCE = 1e-3


class Curved(ABC):
    """What the search for the mode needs of a factorisation."""

    @abstractmethod
    def step(self, x: Array, d1: Array) -> Array:
        """The Newton step from x, where the log-density has the slopes d1."""


class Searchable(ABC):
    """What the search for the mode needs of a prior."""

    size: int  # of the state

    @abstractmethod
    def predictor(self, x: Array) -> Array:
        """g."""

    @abstractmethod
    def penalty(self, x: Array, g: Array) -> float:
        """g' inv(K) g / 2."""

    @abstractmethod
    def factor(self, W: Array) -> Curved:
        """Raises LinAlgError unless inv(K) + W is positive definite."""

    def iterate(self, x: Array, d1: Array, W: Array, earlier: Curved) -> Array | None:
        """The Newton step, preconditioned by an earlier factor, if that beats factorising."""
        return None


class Prior(Searchable):
    @abstractmethod
    def factor(self, W: Array) -> Posterior: ...


@dataclass(frozen=True)
class Covariances:
    """C[i, j] is the covariance of cell i with cell partner[i, j]; `partner` may be one row."""

    partner: Array
    C: Array
    solved: Array | None = None  # the state whose predictor is C, kept for the adjoint


class Posterior(Curved):
    logdet: float  # log det(I + K W), with the constants of flat coefficients
    prior: Prior

    @property
    @abstractmethod
    def variance(self) -> Array:
        """The diagonal of C."""

    @abstractmethod
    def response(self, r: Array) -> Array:
        """The state whose predictor is C r."""

    @abstractmethod
    def covariances(self) -> Iterator[Covariances]:
        """Every ordered pair of cells that can be correlated, once, in pieces of bounded size."""

    @abstractmethod
    def adjoint(self) -> Adjoint: ...


class Adjoint(ABC):
    """Collects how a value depends on C. It starts with the term -logdet / 2."""

    @abstractmethod
    def add_variance(self, c_bar: Array) -> None: ...

    @abstractmethod
    def add_quadratic(self, weight: float, r: Array, response: Array) -> None:
        """The term weight * r' C r, at fixed r."""

    @abstractmethod
    def add_covariances(self, piece: Covariances, C_bar: Array) -> None:
        """Over all the pieces, C_bar must be symmetric."""

    @abstractmethod
    def curvature(self) -> Array:
        """The adjoint of W. Call it once, after the additions."""

    @abstractmethod
    def finish(self, x: Array, d1: Array, g_bar: Array, response: Array) -> tuple[Arrays, ...]:
        """The gradient in the effects' parameters, with the joint log-density at the mode x.

        g_bar is the adjoint of the mode's g from all other terms, and `response` is its response.
        """
