"""The first-order Laplace approximation, and the gradient of any correction to it.

log L = log p(y | g) - g' inv(K) g / 2 - log det(I + K W) / 2,   at the mode g.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.methods.base import Method, Request, Result
from pymc_laplace.core.mode import Mode, find_mode
from pymc_laplace.core.solvers.base import Posterior, Prior
from pymc_laplace.core.types import Array, Parameters


class Expansion:
    """The log-density's derivatives at the mode: by row, and summed over each cell as D."""

    def __init__(self, mode: Mode, order: int) -> None:
        assert isinstance(mode.curved, Posterior)
        self.mode, self.likelihood, self.posterior = mode, mode.likelihood, mode.curved
        self.rows = self.likelihood.rows(mode.g, order)
        self.D = [self.likelihood.layout.pool(d) for d in self.rows]


class Sensitivity:
    """How a correction depends on the expansion. The method fills it in."""

    def __init__(self, at: Expansion) -> None:
        self.at, self.covariance = at, at.posterior.adjoint()
        self.D: dict[int, Array] = {}
        # Through the log-density away from the mode
        self.g: Array | float = 0.0
        self.eta: Array | float = 0.0
        self.dispersion: Array | float = 0.0

    def gradient(self) -> Parameters:
        """The chain rule through the mode, by one solve with the factor that is at hand."""
        at, D_bar = self.at, self.D
        D_bar[2] = D_bar.get(2, 0.0) - self.covariance.curvature()  # W = -D2
        g_bar = np.asarray(self.g + sum(bar * at.D[k + 1] for k, bar in D_bar.items()))
        response = at.posterior.response(g_bar)
        D_bar[1] = D_bar.get(1, 0.0) + at.posterior.prior.predictor(response)  # dg = C dD1
        eta, dispersion = at.likelihood.pullback(at.mode.g, at.rows, D_bar)
        effects = self.covariance.finish(at.mode.x, at.D[1], g_bar, response)
        return Parameters(eta + self.eta, dispersion + self.dispersion, effects)


@dataclass(frozen=True)
class Laplace(Method):
    derivatives: ClassVar[int] = 2  # the highest one that the value uses

    @property
    def name(self) -> str:
        return "laplace"

    def correction(self, at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
        """What to add to the first order, and the doubt about it."""
        return 0.0, 0.0

    def evaluate(self, likelihood: Likelihood, prior: Prior, request: Request) -> Result:
        mode = find_mode(likelihood, prior, request.start, request.precision)
        at = Expansion(mode, self.derivatives + request.gradient)
        bar = Sensitivity(at) if request.gradient else None
        correction, doubt = self.correction(at, bar)
        value = mode.joint - at.posterior.logdet / 2 + correction
        return Result(value, bar.gradient() if bar else None, mode, doubt)
