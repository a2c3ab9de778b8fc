"""The first-order Laplace approximation, and the gradient of any correction to it.

log L = log p(y | g) - g' inv(K) g / 2 - log det(I + K W) / 2,   at the mode g.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.methods.base import Method, Request, Result
from pymc_laplace.core.mode import find_mode
from pymc_laplace.core.solvers.base import Adjoint, Penalty
from pymc_laplace.core.solvers.choice import Solvers
from pymc_laplace.core.types import Array, Arrays, Parameters

FLAT = 3.0  # the r at which a cell has four times the variance that it would have without its data


class Expansion:
    """The log-density's derivatives at the mode: by row, and summed over each cell as D."""

    def __init__(self, mode: Gaussian[Any], order: int) -> None:
        self.mode, self.likelihood, self.hessian = mode, mode.likelihood, mode.factor
        self.rows = self.likelihood.rows(mode.g, order)
        self.D = [self.likelihood.layout.pool(d) for d in self.rows]


class Sensitivity:
    """How a correction depends on the expansion. The method fills it in."""

    def __init__(self, at: Expansion) -> None:
        self.at = at
        self.covariance: Adjoint = at.hessian.adjoint()
        self.D: dict[int, Array] = {}
        # Through the log-density away from the mode
        self.g: Array | float = 0.0
        self.eta: Array | float = 0.0
        self.family: list[Any] = [0.0] * len(at.likelihood.family.roles)

    def gradient(self) -> Parameters:
        """The chain rule through the mode, by one solve with the factor that is at hand."""
        at, D_bar = self.at, self.D
        D_bar[2] = D_bar.get(2, 0.0) - self.covariance.curvature()  # W = -D2
        g_bar = self.g + at.likelihood.through(at.mode.g, at.D, D_bar)
        solved = at.hessian.solve(g_bar)
        D_bar[1] = D_bar.get(1, 0.0) + at.hessian.prior.predictor(solved)  # dg = C dD1
        eta, family = at.likelihood.pullback(at.mode.g, at.rows, D_bar)
        effects = self.covariance.finish(at.mode.x, at.D[1], g_bar, solved)
        return Parameters(eta + self.eta, tuple(map(np.add, family, self.family)), effects)


def without_pole(at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
    """What to add where a mode is about to vanish, and an error of 1 if it is not zero.

    There a convex cell cancels the curvature of all else. With r = -W c, the first order then grows
    as log(1 + r) / 2 without limit, and would draw every search to it.
    """
    layout = at.likelihood.layout
    if at.likelihood.family.log_concave or (D2 := layout.uncoupled(at.D[2])).max() <= 0:
        return 0.0, 0.0
    c = at.hessian.variance
    if not (u := np.maximum(D2 * c / FLAT - 1, 0)).any():
        return 0.0, 0.0
    if bar is not None:
        r_bar = -(u**2) / (1 + u**3) / FLAT
        bar.D[2] = layout.uncoupled(r_bar * c, transpose=True)
        bar.covariance.add_variance(r_bar * D2)
    return float(-np.log1p(u**3).sum() / 3), 1.0


@dataclass(frozen=True)
class Corrected(Method):
    """The first order, plus a correction that follows from the expansion at the mode."""

    @abstractmethod
    def correction(self, at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
        """What to add to the first order, and an estimate of the error."""

    def prior(self, solvers: Solvers, params: tuple[Arrays, ...]) -> Penalty[Any]:
        """In the form of the solver that the correction needs."""
        return solvers.prior(params)

    def evaluate(self, likelihood: Likelihood, solvers: Solvers, request: Request) -> Result:
        prior = self.prior(solvers, request.effects)
        mode = find_mode(likelihood, prior, request.start, request.precision)
        at = Expansion(mode, self.derivatives + request.gradient)
        bar = Sensitivity(at) if request.gradient else None
        correction, error = self.correction(at, bar)
        value = mode.loglik()
        return Result(value + correction, bar.gradient() if bar else None, mode, error, value)


@dataclass(frozen=True)
class Laplace(Corrected):
    name = "laplace"
    rank = 1
    first_order = has_false_maxima = couples = True

    def correction(self, at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
        return without_pole(at, bar)

    def accuracy_warning(self, error_estimate: float) -> Finding | None:
        cause = (
            "The Laplace approximation cannot be trusted here: the posterior of some effects is "
            "almost flat at its mode, as where two modes meet. Its standard errors do not hold."
        )
        return Finding("approximation", cause, "Use method='auto'.") if error_estimate else None
