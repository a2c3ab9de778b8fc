"""The effects of one submodel given the data, at one value of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymc_laplace.core.ep.propagation import Matched
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.loadings import kriging_weights
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array, Parameters

PRECISION = 1e-7  # of the mode, away from an estimate


class State:
    """`gaussian` approximates them, by the method of `marginal`.

    It may stand for several draws, whose parameters differ from its own by the rows of `shifts`.
    """

    def __init__(
        self,
        marginal: Marginal,
        z: Array,
        params: Parameters,
        gaussian: Gaussian[SparseHessian],
        shifts: Parameters | None = None,
    ) -> None:
        self.marginal, self.z, self.params, self.gaussian = marginal, z, params, gaussian
        self.hessian, self.prior, self.shifts = gaussian.factor, gaussian.factor.prior, shifts

    @classmethod
    def at(
        cls,
        marginal: Marginal,
        z: Array,
        params: Parameters,
        near: State | None,
        shifts: Parameters | None = None,
    ) -> State:
        start = None if near is None else near.gaussian
        return cls(marginal, z, params, marginal.approximation(params, start, PRECISION), shifts)

    @cached_property
    def at_mode(self) -> State:
        """Itself, unless its method matches moments."""
        if not isinstance(self.gaussian, Matched):
            return self
        marginal = self.marginal.with_method(Laplace())
        return State(
            marginal, self.z, self.params, marginal.approximation(self.params), self.shifts
        )

    @cached_property
    def responses(self) -> Array:
        """The move of the state for each of the `shifts`, as columns, or one column of zeros."""
        if self.shifts is None:
            return np.zeros((self.prior.size, 1))
        return self.hessian.solve(self.gaussian.pull(self.shifts).T)

    @cached_property
    def weights(self) -> Array:
        return kriging_weights(self.prior, self.gaussian.x)

    @cached_property
    def correction(self) -> Array:
        """Of the weights, for skewness."""
        return kriging_weights(self.prior, self.gaussian.shift)


States = Mapping[int, State]  # by the position of the submodel
