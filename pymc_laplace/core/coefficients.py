"""The curvature of the first-order likelihood in linear coefficients, without differences.

With w = -d2 in each row, a column x of the design moves the mode's predictor by r = x - C w x.
The joint density has the information x' w r. Half the log-determinant adds

    (r' (c w'' - w' C (c w')) r - (w' r)' (C * C) (w' r)) / 2,

whose products run over the rows and over the cells, as their factors do.
"""

from typing import Any

import numpy as np

from pymc_laplace.core.columns import Combinations
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.types import Array


class ModeResponse:
    """How the mode follows these columns. `taken` has a row for each of X: C w x, by cell."""

    def __init__(self, mode: Gaussian[Any], columns: Combinations) -> None:
        self.mode, self.layout = mode, mode.likelihood.layout
        self.columns = columns = columns.lifted(self.layout)
        self.w, self.w1, self.w2 = (-d for d in mode.likelihood.rows(mode.g, 4)[2:])
        self._pulls = columns.pooled(self.w, self.layout)
        self.taken = mode.factor.times(self._pulls)

    def moves(self, B: Array) -> Array:
        """r, by rows, for these sums of the combinations."""
        basis = self.columns.basis
        taken = (B if basis is None else basis @ B).T @ self.taken
        return self.columns @ B - self.layout.spread(taken).T

    def _joint(self) -> Array:
        return self.columns.gram(self.w) - self._pulls @ self.taken.T

    def joint_information(self) -> Array:
        return self.columns.in_basis(self._joint())

    def information(self) -> Array:
        if self.mode.likelihood.is_quadratic:
            return self.joint_information()
        columns, layout, hessian, taken = self.columns, self.layout, self.mode.factor, self.taken
        c, W1 = hessian.variance, layout.pool(self.w1)
        (drift,) = hessian.times((c * W1)[None])
        D = layout.spread(c) * self.w2 - self.w1 * layout.spread(drift)
        cross = (columns.pooled(D, layout) - layout.pool(D) * taken / 2) @ taken.T
        V = columns.pooled(self.w1, layout) - W1 * taken
        squared = np.array([hessian.squared(v) for v in V])
        logdet = columns.gram(D) - cross - cross.T - V @ squared.T
        return columns.in_basis(self._joint() + logdet / 2)
