"""The contract of a family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array


class Density(ABC):
    """log p(y | f) for fixed responses, as `constant` plus a function of the predictor f.

    The rows lie along the last axis of f.
    """

    constant: Array

    @abstractmethod
    def derivatives(self, f: Array, order: int) -> list[Array]:
        """The part that depends on f, and its derivatives up to `order`, which is at most 5."""

    def dispersion_derivatives(self, f: Array, order: int) -> list[Array]:
        """The derivatives of those in the dispersion, up to order 4. Order 0 has the constant."""
        raise NotImplementedError


@dataclass(frozen=True)
class Family(ABC):
    """A response distribution with its link. `n` is the trials, and `phi` the dispersion."""

    dispersion: ClassVar[str | None] = None  # the parameter's name, if there is one
    log_concave: ClassVar[bool] = True
    whole: ClassVar[bool] = False  # whether its draws are whole numbers
    placeholder: ClassVar[float] = 0.0  # a valid response, which stands in a row of weight zero

    @abstractmethod
    def check(self, y: Array, n: Array) -> None:
        """Refuse responses outside the support. NaN is a missing one, and passes."""

    @abstractmethod
    def density(self, y: Array, n: Array, phi: Array) -> Density: ...

    @abstractmethod
    def initial(self, y: Array, n: Array) -> Array:
        """A finite predictor near the one that fits each row best."""

    @abstractmethod
    def inverse_link(self, f: Array) -> Array: ...

    @abstractmethod
    def link(self, mean: Array) -> Array: ...

    @abstractmethod
    def variance(self, f: Array, n: Array, phi: Array) -> Array:
        """The variance of y given f. Its mean is n * inverse_link(f)."""

    @abstractmethod
    def distribution(self, f: Array, n: Array, phi: Array) -> Any:
        """y given f, as a frozen SciPy distribution."""

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of inverse_link(f) for a normal f."""
        # The trapezoid rule: Gauss-Hermite converges slowly once the link looks like a step.
        sd = np.sqrt(variance)
        step = 0.5 / max(1.0, min(float(np.max(sd, initial=0.0)), 20.0))
        centre = self.inverse_link(mean)
        first, second = np.zeros(np.shape(centre)), np.zeros(np.shape(centre))
        for z in np.arange(-np.ceil(7 / step), np.ceil(7 / step) + 1) * step:
            weight = step * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            gap = self.inverse_link(mean + sd * z) - centre
            first += weight * gap
            second += weight * gap * gap
        return centre + first, np.maximum(second - first**2, 0)

    def initial_dispersion(self, variance: float) -> float:
        """The dispersion that adds about this much variance on the link scale."""
        return 1 / variance


@dataclass(frozen=True)
class LogLinkFamily(Family):
    def initial(self, y: Array, n: Array) -> Array:
        return np.log(y + 0.5)

    def inverse_link(self, f: Array) -> Array:
        return np.exp(f)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        first = np.exp(mean + variance / 2)
        return first, first**2 * np.expm1(variance)


def check_counts(y: Array, fractional_remedy: str | None) -> None:
    refuse_rows(y < 0, y, "`observed` has negative counts", "Mark missing counts with NaN.")
    if fractional_remedy is not None:
        refuse_rows(y % 1 > 0, y, "`observed` has fractional counts", fractional_remedy)


def stats() -> Any:
    """scipy.stats, which is slow to import and which a fit does not need."""
    import scipy.stats

    return scipy.stats
