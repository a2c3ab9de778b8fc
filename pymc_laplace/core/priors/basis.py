"""What all smooths share: standard normal coefficients of a few functions of the covariates.

Those functions are orthogonal to a constant and to the `trends`, which the penalty would leave
free. At a sigma of one they have a mean variance of one, so sigma has no unit of a covariate.
"""

from abc import abstractmethod

import numpy as np

from pymc_laplace.core.designs import Design
from pymc_laplace.core.priors.base import Extension, Precision, SparsePrior, places_of
from pymc_laplace.core.types import Array, Arrays


class Basis(SparsePrior):
    """It has a value at each of the sorted, distinct rows of `x`."""

    singular = continuous = is_smooth = True
    _last: tuple[Array, Array] | None = None

    def __init__(self, x: Array, counted: Array | slice = slice(None)) -> None:
        """Its means are taken over the rows that are `counted`."""
        self.x, self.shape = x, (len(x),)
        free, curves = self._unpenalised(x), self.curves(x)
        self.linear = np.linalg.lstsq(free[counted], curves[counted], rcond=None)[0]
        curves -= free @ self.linear
        self.mean_squares = (curves[counted] ** 2).mean(axis=0)
        self.basis, self.variables = curves, curves.shape[1]
        self.index = np.broadcast_to(np.arange(self.variables), curves.shape)

    @abstractmethod
    def curves(self, x: Array) -> Array:
        """The penalised functions, as columns."""

    def _unpenalised(self, x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), self.trends(x)])

    @property
    def places(self) -> Array:
        return self.x

    def scales(self, params: Arrays) -> Array:
        """The standard deviation of each function's coefficient. It takes tensors too."""
        return params[0] * self.slopes(params)[:, 0]

    def slopes(self, params: Arrays) -> Array:
        """Of the `scales`, with a column for each parameter."""
        return np.full((self.variables, 1), self.mean_squares.sum() ** -0.5)

    def loading(self, params: Arrays) -> Array:
        return self.basis * self.scales(params)

    def precision(self, params: Arrays) -> Precision:
        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            return tuple(np.einsum("ij,ij->j", loading_bar, self.basis) @ self.slopes(params))

        return Precision(np.ones(self.variables), 0.0, pullback)

    def conditional(self, params: Arrays, new: Design) -> Extension:
        x = places_of(new)
        # The error of the estimates asks for the same places at many parameters.
        if (last := self._last) is None or not np.array_equal(last[0], x):
            self._last = last = x.copy(), self.curves(x) - self._unpenalised(x) @ self.linear
        index = np.broadcast_to(np.arange(self.variables), last[1].shape)
        return Extension(index, last[1] * self.scales(params))
