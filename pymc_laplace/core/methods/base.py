"""The contract of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

from pymc_laplace.core.layout import Layout
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.mode import Mode
from pymc_laplace.core.solvers.base import Prior
from pymc_laplace.core.types import Parameters


@dataclass(frozen=True)
class Result:
    """`doubt` is the method's own estimate of how far `value` is off. Its gradient is by row."""

    value: float
    gradient: Parameters | None
    mode: Mode
    doubt: float = 0.0


@dataclass(frozen=True)
class Request:
    gradient: bool
    start: Mode | None
    precision: float


@dataclass(frozen=True)
class Method(ABC):
    solver: ClassVar[Literal["either", "dense", "sparse"]] = "either"

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def evaluate(self, likelihood: Likelihood, prior: Prior, request: Request) -> Result: ...

    def obstacle(self, layout: Layout) -> str | None:
        """Why the method does not apply to this model, if it does not."""
        return None

    def caution(self, layout: Layout) -> str | None:
        """Why the method suits this model badly, if it does."""
        return None

    def complaint(self, doubt: float) -> str | None:
        """What to tell the user about a result with this much doubt, if anything."""
        return None

    def takes_coefficients(self, layout: Layout, joined: Layout) -> bool:
        """Whether REML can put the coefficients among the effects, which gives `joined`."""
        return True
