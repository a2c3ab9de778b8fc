"""The working linear mixed model: normal responses whose precisions W are the rows' curvatures.

Its coefficients have the information M = X' inv(inv(W) + K) X. The restricted likelihood is the
profile likelihood less log det(M) / 2.
"""

from typing import Any, Generic, TypeVar

import numpy as np

from pymc_laplace.core.columns import Combinations
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.solvers.base import Hessian, Penalty
from pymc_laplace.core.types import Array, Parameters

H = TypeVar("H", bound=Hessian)


class WorkingModel(Generic[H]):
    """The curvatures are taken at the effects of the `mode`, without any between two predictors.

    X has a row for each entry. `states` has one for each column, with the effects that take it up.
    """

    def __init__(
        self, likelihood: Likelihood, mode: Gaussian[Any], prior: Penalty[H], X: Combinations
    ) -> None:
        self.likelihood, self.g, self.prior, self.X = likelihood, mode.g, prior, X
        layout = likelihood.layout
        self.W = np.maximum(-layout.uncoupled(likelihood.rows(self.g, 2)[2]), 0)
        self._moving = self.W > 0
        if layout.predictors > 1:
            # The others keep their weights. On average a log scale's do not depend on that scale.
            later = slice(layout.rows, None)
            self.W[later] = np.maximum(layout.uncoupled(mode.row_curvature), 0)[later]
            self._moving[later] = False
        self.hessian = prior.factor(layout.pool(self.W))
        self._pulls = X.pooled(self.W, layout)
        self._pulls = self._pulls if X.basis is None else X.basis.T @ self._pulls
        self.states = np.array([self.hessian.solve(pull) for pull in self._pulls])
        self._taken = taken = np.array([prior.predictor(x) for x in self.states])
        if X.basis is None:
            # As a sum of two squares it does not cancel where the effects take up nearly all of X.
            residuals = X.X.T - layout.spread(taken)
            M = residuals * self.W @ residuals.T + self.hessian.products(self.states, taken)
        else:
            M = X.in_basis(X.gram(self.W)) - self._pulls @ taken.T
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
        curvatures = (slopes[2] for slopes in likelihood.slopes(self.g, 2))
        family = tuple(-likelihood.layout.uncoupled(d2) * self._moving for d2 in curvatures)
        if family:
            residuals = (self.X @ vectors.T).T - likelihood.layout.spread(vectors @ self._taken)
            W_bar = weights @ residuals**2
            family = tuple(W_bar * slope for slope in family)
        return Parameters(np.zeros(len(self.W)), family, effects)
