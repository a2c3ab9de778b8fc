"""The working linear mixed model: normal responses whose precisions W are the rows' curvatures.

Its coefficients have the information M = X' inv(inv(W) + K) X. The restricted likelihood is the
profile likelihood less log det(M) / 2.
"""

from typing import Generic, TypeVar

import numpy as np

from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.solvers.base import Hessian, Penalty
from pymc_laplace.core.types import Array, Parameters

H = TypeVar("H", bound=Hessian)


class WorkingModel(Generic[H]):
    """The curvatures are taken at the effects g, and `X` has a row for each coefficient.

    `states` has the effects that take up each of those rows, and `residuals` what they leave.
    """

    def __init__(self, likelihood: Likelihood, g: Array, prior: Penalty[H], X: Array) -> None:
        self.likelihood, self.g, self.prior, layout = likelihood, g, prior, likelihood.layout
        self.W = np.maximum(-likelihood.rows(g, 2)[2], 0)
        self.hessian = prior.factor(layout.pool(self.W))
        self._pulls = layout.pool(self.W * X)
        self.states = np.array([self.hessian.solve(pull) for pull in self._pulls])
        taken = np.array([prior.predictor(x) for x in self.states])
        self.residuals = X - layout.spread(taken)
        # As a sum of two squares it does not cancel where the effects take up nearly all of X.
        M = self.residuals * self.W @ self.residuals.T + self.hessian.products(self.states, taken)
        self.information = (M + M.T) / 2

    def gradient(self, vectors: Array, weights: Array) -> Parameters:
        """Of the weighted sum of v' M v over the rows v of `vectors`, at a fixed predictor."""
        adjoint, likelihood = self.hessian.adjoint(logdet=False), self.likelihood
        for weight, pull, x in zip(
            weights, vectors @ self._pulls, vectors @ self.states, strict=True
        ):
            adjoint.add_quadratic(-weight, pull, x)
        adjoint.curvature()
        state, cells = np.zeros(self.prior.size), np.zeros(len(self.g))
        effects = adjoint.finish(state, cells, cells, state)
        W_bar = weights @ (vectors @ self.residuals) ** 2 * (self.W > 0)
        family = tuple(-W_bar * slopes[2] for slopes in likelihood.slopes(self.g, 2))
        return Parameters(np.zeros(len(self.W)), family, effects)
