"""The contract of a method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood, Response
from pymc_laplace.core.mode import find_mode
from pymc_laplace.core.solvers.base import F, Penalty
from pymc_laplace.core.solvers.choice import Solvers
from pymc_laplace.core.types import Arrays, Parameters


@dataclass(frozen=True)
class Result:
    """`error_estimate` is the method's own, of `value`. The gradient is by row."""

    value: float
    gradient: Parameters | None
    gaussian: Gaussian[Any]
    error_estimate: float = 0.0
    first_order: float = math.nan  # Laplace's value, if the method passes by it


@dataclass(frozen=True)
class Request:
    effects: tuple[Arrays, ...]
    gradient: bool
    start: Gaussian[Any] | None
    precision: float


@dataclass(frozen=True)
class Method(ABC):
    rank: ClassVar[int]  # a method of a higher rank is more accurate, and can check this one
    derivatives: ClassVar[int] = 2  # of the log-density: the highest one that the value uses
    first_order: ClassVar[bool] = False  # whether it is that with which every search begins
    has_false_maxima: ClassVar[bool] = False  # where huge effects fit single rows
    random: ClassVar[bool] = False  # whether it has `monte_carlo`
    # Of the effects beside binary responses. Beyond it, draws or nodes may give a false maximum.
    trusted_sd: ClassVar[float] = float("inf")
    integrates_cells: ClassVar[bool] = False  # whether it is exact for cells that are independent
    couples: ClassVar[bool] = False  # whether it takes effects in several predictors of a row
    has_truncation: ClassVar[bool] = False
    automatic: ClassVar[bool] = False  # whether it leaves the choice to a fit or a sampler

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def evaluate(self, likelihood: Likelihood, solvers: Solvers, request: Request) -> Result: ...

    def approximate(
        self, likelihood: Likelihood, prior: Penalty[F], start: Gaussian[F] | None, precision: float
    ) -> Gaussian[F]:
        """The Gaussian from which effects, predictions and residuals come."""
        return find_mode(likelihood, prior, start, precision)

    def unsupported_reason(self, layout: CellLayout) -> str | None:
        """Why the method does not apply to this model, if it does not."""
        return None

    def caution(self, layout: CellLayout) -> str | None:
        """Why the method suits this model badly, if it does."""
        return None

    def accuracy_warning(self, error_estimate: float) -> Finding | None:
        """What to tell the user about a result with this error, if anything."""
        return None

    def takes_coefficients(self, layout: CellLayout, joined: CellLayout) -> bool:
        """Whether REML can put the coefficients among the effects, which gives `joined`."""
        return True

    def refined(self, layout: CellLayout) -> Method | None:
        """The same method with more draws or nodes, if it has any."""
        return None

    def for_hessian(self) -> tuple[Method, ...]:
        """The first of these that can be evaluated gives the standard errors."""
        return (self,)

    def settled(self, response: Response, layout: CellLayout) -> Method:
        """The method that computes in its name, for these data."""
        return self

    def truncated(self) -> Method | None:
        """The same series without its last term, for a method that no other can check."""
        return None

    def truncation(self, gaussian: Gaussian[Any]) -> float:
        """The next term of the method's series for the value."""
        return 0.0

    def monte_carlo(self, gaussian: Gaussian[Any]) -> tuple[float, float]:
        """The Monte Carlo error of the value, and the Pareto k of the weights."""
        return 0.0, -math.inf
